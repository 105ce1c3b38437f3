"""The stored format. An entry is the MessagePack of `[FORMAT, records]`, and a record is `[kind, *fields]`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import ormsgpack

from .._errors import StillpointError
from . import _names

FORMAT = 1
PART_BYTES = 256 << 10

Address = tuple[str, str]
"""A checkpoint's namespace and id."""


class Value(NamedTuple):
    """What the serializer made of one object: `head`, `shared` bytes of the body of `base` from `start`, and a tail.

    The body is all but the head. The tail is `inline`, or if it is large, the keys in `parts`.
    """

    id: str
    type: str
    head: bytes
    base: str | None
    start: int
    shared: int
    tail_size: int
    inline: bytes
    parts: Sequence[str]


class Saved(NamedTuple):
    """A LangGraph checkpoint. `frame` names the value that holds it less its channel values, and its metadata."""

    namespace: str
    id: str
    parent: str | None
    run: str | None
    frame: str
    channels: dict[str, tuple[str | int | float | None, str | None]]
    """Each channel's version and value."""
    delta_channels: Sequence[str]

    def value_of(self, channel: str) -> str | None:
        return self.channels.get(channel, (None, None))[1]


class Write(NamedTuple):
    """A task's pending write. A negative `slot` is a special channel's, which a later write replaces."""

    namespace: str
    id: str
    task_path: str
    task: str
    slot: int
    channel: str
    value: str


class Hidden(NamedTuple):
    """A checkpoint that was deleted. Its records stay for as long as a delta channel replays them."""

    namespace: str
    id: str


class Spilled(NamedTuple):
    """Stands alone in an entry that is too large for one key."""

    parts: Sequence[str]


Record = Value | Saved | Write | Hidden | Spilled
_KINDS: tuple[type[Record], ...] = (Value, Saved, Write, Hidden, Spilled)


def split(content: bytes, keys: dict[str, bytes]) -> list[str]:
    """Adds `content` to `keys` in parts, and returns their names."""
    parts = {_names.PART + _names.unique(): content[at : at + PART_BYTES] for at in range(0, len(content), PART_BYTES)}
    keys.update(parts)
    return list(parts)


def _encode(records: Sequence[Record]) -> bytes:
    return ormsgpack.packb([FORMAT, [[_KINDS.index(type(record)), *record] for record in records]])


def pack(records: list[Record], name: str, keys: dict[str, bytes]) -> list[Record]:
    """Adds an entry to `keys`, after its parts if it needs any. Returns what `unpack` will."""
    content = _encode(records)
    if len(content) <= PART_BYTES:
        keys[name] = content
        return records
    spilled = Spilled(split(content, keys))
    keys[name] = _encode([spilled])
    return [spilled, *records]


def unpack(content: bytes, fetch: Callable[[Sequence[str]], dict[str, bytes]]) -> list[Record]:
    version, rows = ormsgpack.unpackb(content)
    if version != FORMAT:
        raise StillpointError("incompatible", f"This thread is in format {version}. Upgrade stillpoint-client.")
    records = [_KINDS[kind](*fields) for kind, *fields in rows]
    if records and isinstance(spilled := records[0], Spilled):
        parts = fetch(spilled.parts)
        records += unpack(b"".join(parts[name] for name in spilled.parts), fetch)
    return records
