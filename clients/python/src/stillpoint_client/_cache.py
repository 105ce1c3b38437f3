"""What the cache's helpers send and which failures they pass over, for the sync and the async client alike."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from ._calls import Call, Routes
from ._errors import StillpointError, TooLarge, Unavailable
from ._types import CacheEntry

_log = logging.getLogger("stillpoint_client")


@dataclass(frozen=True)
class ReadThrough:
    routes: Routes
    key: str
    source: str | None
    ttl_seconds: int | None

    def get(self) -> Call[CacheEntry]:
        return replace(self.routes.cache_get(self.key, self.source), patient=False)

    def put(self, value: Any, *, after: CacheEntry | None) -> Call[None] | None:
        """None if the read met an outage, which leaves no epoch to build at, or no cache to write to."""
        if after is None or after.degraded:
            return None
        # An epoch read after building would pass a change that was made meanwhile for one that the value holds.
        epoch = None if self.source is None else after.current_epoch
        return replace(self.routes.cache_put(self.key, value, self.source, epoch, self.ttl_seconds), patient=False)

    @contextmanager
    def failure_is_logged(self) -> Iterator[None]:
        try:
            yield
        except (Unavailable, TooLarge) as error:
            _log.warning("The cache was passed over for %r. %s", self.key, error)


@contextmanager
def unresolved_is_logged(source: str) -> Iterator[None]:
    """Not raised: it would take the place of the error that the change itself met."""
    try:
        yield
    except StillpointError as error:
        _log.warning("A failed change to %s stays open until it times out. %s", source, error)
