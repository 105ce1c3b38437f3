"""Telling a runtime that was replaced from one whose memory Stillpoint put back."""

from ._errors import NeedsResume
from ._types import AgentInfo


def raise_if_rolled_back(fence: int | None, info: AgentInfo) -> None:
    """An automatic restore raises the fence too. If nothing else has, the agent is still this runtime's to resume."""
    if info.needs_resume and info.fence - 1 == fence:
        detail = f"L1 lost some of {info.agent}, and Stillpoint has restored its latest checkpoint. Resume it."
        raise NeedsResume("needs_resume", detail, 409)
