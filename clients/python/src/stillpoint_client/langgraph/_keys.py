"""Reading and writing any amount of an agent's keys, within the daemon's limits on one call."""

from collections.abc import Iterator, Sequence

from .._calls import Routes
from .._errors import NotFound, TooLarge
from .._transport import Transport
from .._types import AgentInfo, Checkpoint

Pair = tuple[str, bytes | None]

_NAMES_PER_READ = 2000
_BYTES_PER_WRITE = 4 << 20


class Outdated(Exception):
    """A key that was listed is gone: the thread has been pruned or restored since."""


class Keys:
    def __init__(self, transport: Transport, agent: str) -> None:
        self.agent = agent
        self._transport = transport
        self._routes = Routes(agent)

    def info(self) -> AgentInfo | None:
        try:
            return self._transport.send(self._routes.info())
        except NotFound:
            return None

    def seq(self) -> int | None:
        """That of the latest checkpoint. `info` shows an unreadable one as none at all, where this raises."""
        try:
            return self._transport.send(self._routes.latest_seq())
        except NotFound:
            return None

    def names(self, seq: int) -> set[str]:
        found = self._transport.send(self._routes.read(prefix="", seq=seq, names_only=True))
        return set(found)

    def find(self, names: Sequence[str], seq: int | None = None) -> dict[str, bytes]:
        """Those of `names` that a checkpoint holds, by default the latest."""
        try:
            if len(names) <= _NAMES_PER_READ:
                return self._transport.send(self._routes.read(names, seq=seq)) if names else {}
        except NotFound:
            return {}
        except TooLarge:
            if len(names) == 1:
                raise
        return self.find(names[: len(names) // 2], seq) | self.find(names[len(names) // 2 :], seq)

    def fetch(self, names: Sequence[str]) -> dict[str, bytes]:
        found = self.find(names)
        if missing := set(names) - found.keys():
            raise Outdated(f"{self.agent} lacks the key {min(missing)}")
        return found

    def write(self, pairs: Sequence[Pair], fence: int | None) -> list[Checkpoint]:
        """Sets or deletes keys in order, in as few checkpoints as will hold them."""
        return [taken for group in _groups(pairs) for taken in self._checkpoint(group, fence)]

    def _checkpoint(self, pairs: Sequence[Pair], fence: int | None) -> list[Checkpoint]:
        try:
            return [self._transport.send(self._routes.checkpoint(dict(pairs), fence=fence))]
        except TooLarge as error:
            # An agent over its quota gets the same code, and would not be helped.
            if len(pairs) == 1 or "api.max_body" not in error.detail:
                raise
        half = len(pairs) // 2
        return self._checkpoint(pairs[:half], fence) + self._checkpoint(pairs[half:], fence)

    def resume(self, fence: int | None) -> None:
        self._transport.send(self._routes.resume().with_arguments(fence=fence))

    def raise_fence(self, fence: int | None) -> int:
        """By restoring the latest checkpoint, since a resume would also undo a pause."""
        return self._transport.send(self._routes.restore().with_arguments(fence=fence)).fence

    def purge(self) -> None:
        self._transport.send(self._routes.purge())


def _groups(pairs: Sequence[Pair]) -> Iterator[list[Pair]]:
    group: list[Pair] = []
    size = 0
    for name, content in pairs:
        if size >= _BYTES_PER_WRITE:
            yield group
            group, size = [], 0
        group.append((name, content))
        size += len(name) + len(content or b"")
    if group:
        yield group
