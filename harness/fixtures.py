"""Fixtures for every Python test, loaded as a pytest plugin."""

from collections.abc import Iterator

import pytest

from harness import Stack


@pytest.fixture(scope="session")
def shared_stack() -> Iterator[Stack]:
    """For tests that use ids of their own and break no server."""
    with Stack() as stack:
        yield stack


@pytest.fixture
def stack() -> Iterator[Stack]:
    with Stack() as stack:
        yield stack
