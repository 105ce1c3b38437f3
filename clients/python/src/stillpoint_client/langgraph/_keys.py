"""Reading and writing any amount of an agent's keys, within the daemon's limits on one call."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from .._calls import Routes
from .._errors import NotFound, TooLarge
from .._transport import Transport
from .._types import Checkpoint
from . import _names

Pair = tuple[str, bytes | None]
"""A key to set, or with None, to delete."""
Step = Sequence[Pair]
"""Pairs that belong in one checkpoint. If no call can hold them all, they are written in order, sets first."""

_NAMES_PER_READ = 2000
_BYTES_PER_WRITE = 4 << 20


class Outdated(Exception):
    """A key that was listed is gone: the thread has been pruned or restored since."""


class Keys:
    def __init__(self, transport: Transport, agent: str) -> None:
        self.agent = agent
        self._transport = transport
        self._routes = Routes(agent)

    def seq(self) -> int | None:
        """That of the latest checkpoint. An agent's info shows an unreadable one as none at all, where this raises."""
        try:
            return self._transport.send(self._routes.latest_seq())
        except NotFound:
            return None

    def names(self, seq: int, prefix: str = "") -> set[str]:
        try:
            found = self._transport.send(self._routes.read(prefix=prefix, seq=seq, names_only=True))
            return set(found)
        except TooLarge:
            found = self._transport.send(self._routes.read([prefix], seq=seq, names_only=True))
            return set(found).union(*(self.names(seq, longer) for longer in _names.longer_prefixes(prefix)))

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

    def write(self, steps: Sequence[Step], fence: int, *, patient: bool = True) -> list[Checkpoint]:
        """Takes the steps in order, in as few checkpoints as will hold them. One that is refused leaves nothing."""
        taken: list[Checkpoint] = []
        for group in _groups(steps):
            taken += self._write_group(group, fence, patient)
        return taken

    def undo(self, added: Sequence[str], fence: int) -> None:
        """Deletes the entries and parts among `added`, last first. Another writer may count on any other key."""
        self.write([[(name, None)] for name in reversed(added) if _names.is_unique(name)], fence)

    def _write_group(self, steps: Sequence[Step], fence: int, patient: bool) -> list[Checkpoint]:
        pairs = [pair for step in steps for pair in step]
        if len(pairs) == 1 or _size(pairs) <= _BYTES_PER_WRITE:
            try:
                return [self._checkpoint(pairs, fence, patient)]
            except TooLarge as error:
                if len(pairs) == 1 or not _is_about_the_body(error):
                    raise
        if len(steps) == 1:
            return self._write_split(pairs, fence, patient)
        half = len(steps) // 2
        return self._write_group(steps[:half], fence, patient) + self._write_group(steps[half:], fence, patient)

    def _write_split(self, step: Step, fence: int, patient: bool) -> list[Checkpoint]:
        try:
            taken = self.write([[pair] for pair in step if pair[1] is not None], fence, patient=patient)
        except TooLarge:
            self.undo([name for name, content in step if content is not None], fence)
            raise
        return taken + self.write([[pair] for pair in step if pair[1] is None], fence)

    def _checkpoint(self, pairs: Sequence[Pair], fence: int, patient: bool) -> Checkpoint:
        call = self._routes.checkpoint(dict(pairs), fence=fence, allow_empty=True)
        return self._transport.send(replace(call, patient=patient))


def _is_about_the_body(error: TooLarge) -> bool:
    """An agent over its quota gets the same code, and smaller calls would not help it."""
    return "api.max_body" in error.detail


def _size(step: Step) -> int:
    return sum(len(name) + len(content or b"") for name, content in step)


def _groups(steps: Sequence[Step]) -> Iterator[list[Step]]:
    group: list[Step] = []
    size = 0
    for step in steps:
        if group and size + _size(step) > _BYTES_PER_WRITE:
            yield group
            group = []
            size = 0
        group.append(step)
        size += _size(step)
    if group:
        yield group
