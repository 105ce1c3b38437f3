"""Telling a caller that someone else overtook from one whose agent Stillpoint put back."""

from collections.abc import Sequence

from ._errors import NeedsResume
from ._types import AgentInfo, Event

FIRST_FENCE = 1
"""That of an agent which was never resumed, restored or purged."""


def was_only_put_back(fence: int, info: AgentInfo, latest_events: Sequence[Event]) -> bool:
    """Whether nothing but automatic restores has raised the agent's fence from `fence`."""
    automatic = {event.details["fence"] for event in latest_events if event.event == "auto_restored"}
    return fence < info.fence and automatic.issuperset(range(fence + 1, info.fence + 1))


def raise_if_rolled_back(fence: int, info: AgentInfo, latest_events: Sequence[Event]) -> None:
    """If no one has taken the agent over, it is still this runtime's to resume."""
    if info.needs_resume and was_only_put_back(fence, info, latest_events):
        detail = f"L1 lost some of {info.agent}, and Stillpoint has restored its latest checkpoint. Resume it."
        raise NeedsResume("needs_resume", detail, 409)
