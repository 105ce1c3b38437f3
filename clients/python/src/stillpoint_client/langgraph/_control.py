"""The state and the fence of a thread's agent."""

from collections.abc import Iterator

from .._calls import Routes
from .._errors import Fenced, NotFound, WrongState
from .._transport import Transport
from .._types import AgentInfo, Event


class Control:
    def __init__(self, transport: Transport, agent: str) -> None:
        self._agent = agent
        self._transport = transport
        self._routes = Routes(agent)

    def info(self) -> AgentInfo | None:
        try:
            return self._transport.send(self._routes.info())
        except NotFound:
            return None

    def start(self) -> AgentInfo:
        """Makes the agent exist, with no keys, so that even the first write can carry a fence."""
        return self._transport.send(self._routes.heartbeat())

    def was_purged_since(self, fence: int) -> bool:
        for event in self._events():
            if event.details.get("fence", fence + 1) <= fence:
                return False
            if event.event == "purged":
                return True
        return False

    def take_over(self, fence: int) -> int:
        """Raises the fence of an active agent, leaves L1 as in its latest checkpoint, and returns the new fence.

        A restore alone would do, but it writes every key again, which a full L1 refuses.
        """
        fence = self._transport.send(self._routes.resume().with_arguments(fence=fence)).fence
        self._keep_pause(fence)
        if self._has_unsaved_keys():
            fence = self._transport.send(self._routes.restore().with_arguments(fence=fence)).fence
        return fence

    def purge(self) -> None:
        """Raises the fence even if nothing is stored, since a run may be under way whose first write is yet to come."""
        while True:
            info = self.info()
            if info is None or info.state == "purged":
                info = self.start()
            try:
                self._transport.send(self._routes.purge().with_arguments(fence=info.fence))
            except Fenced:
                if not self.was_purged_since(info.fence):
                    continue
            return

    def _keep_pause(self, fence: int) -> None:
        """Pauses the agent again if the resume that raised the fence came just after a pause, and so undid it."""
        events = self._events()
        next((event for event in events if event.details.get("fence") == fence), None)
        before = next((event for event in events if event.event == "paused" or "fence" in event.details), None)
        if before and before.event == "paused":
            note = before.details
            pause = self._routes.pause(note["reason"], note["trigger"], note["by"], allow_empty=True)
            self._transport.send(pause.with_arguments(fence=fence))
            raise WrongState("paused", f"{self._agent} is paused. Resume it first.", 409)

    def _has_unsaved_keys(self) -> bool:
        try:
            return not self._transport.send(self._routes.diff(None, None, limit=1)).is_empty
        except NotFound:
            return False

    def _events(self) -> Iterator[Event]:
        """Newest first."""
        return self._transport.items(self._routes.events())
