"""Streams with two consumer groups: `cursor`, which is only ever moved, and `workers`, which has pending entries."""

from dataclasses import dataclass, replace
from random import Random
from typing import Any, Self

from soak.state import Change, Command, Key, State, Value

STREAM_KEYS = [Key(b"stream:%d" % number) for number in range(6)]
MAX_ENTRIES = 30
MAX_PENDING = 8
CONSUMERS = (b"ann", b"bob")


@dataclass(frozen=True)
class Stream:
    """Each id is `<version>-0`, and is held as that number."""

    # Each an id, and its fields and values.
    entries: tuple[tuple[int, tuple[bytes, ...]], ...] = ()
    cursor: int = 0
    delivered: int = 0
    # Each an id and its consumer.
    pending: tuple[tuple[int, bytes], ...] = ()

    @classmethod
    def parse(cls, info: list[Any]) -> Self:
        """From the reply to `XINFO STREAM … FULL`."""
        stream = _fields(info)
        cursor, workers = map(_fields, stream[b"groups"])
        return cls(
            entries=tuple((_number(id), tuple(fields)) for id, fields in stream[b"entries"]),
            cursor=_number(cursor[b"last-delivered-id"]),
            delivered=_number(workers[b"last-delivered-id"]),
            pending=tuple((_number(id), consumer) for id, consumer, *_ in workers[b"pending"]),
        )

    @property
    def value(self) -> Value:
        return Value("stream", (self.entries, self.cursor, self.delivered, self.pending))


def _fields(reply: list[Any]) -> dict[bytes, Any]:
    return dict(zip(reply[::2], reply[1::2], strict=True))


def _number(id: bytes) -> int:
    return int(id.removesuffix(b"-0"))


def create_streams() -> list[Change]:
    def create(key: Key) -> list[Command]:
        return [("XGROUP", "CREATE", key, group, 0, "MKSTREAM") for group in ("cursor", "workers")]

    return [Change(key, Stream().value, create(key)) for key in STREAM_KEYS]


def add_entry(random: Random, before: State, version: int) -> Change:
    key = random.choice(STREAM_KEYS)
    stream = Stream(*before[key].items)
    fields = (b"data", random.randbytes(40))
    entries = (*stream.entries, (version, fields))[-MAX_ENTRIES:]
    command = ("XADD", key, "MAXLEN", MAX_ENTRIES, f"{version}-0", *fields)
    return Change(key, replace(stream, entries=entries).value, [command])


def move_groups(random: Random, before: State, version: int) -> list[Change]:
    """Changes every stream, by commands that L1 does not report to the daemon."""
    changes = []
    for key in STREAM_KEYS:
        stream = replace(Stream(*before[key].items), cursor=version)
        commands: list[Command] = [("XGROUP", "SETID", key, "cursor", f"{version}-0")]
        unread = [id for id, _ in stream.entries if id > stream.delivered]
        if len(stream.pending) >= MAX_PENDING:
            done, _ = random.choice(stream.pending)
            commands.append(("XACK", key, "workers", f"{done}-0"))
            stream = replace(stream, pending=tuple(entry for entry in stream.pending if entry[0] != done))
        elif unread:
            consumer = random.choice(CONSUMERS)
            commands.append(("XREADGROUP", "GROUP", "workers", consumer, "COUNT", 1, "STREAMS", key, ">"))
            stream = replace(stream, delivered=unread[0], pending=(*stream.pending, (unread[0], consumer)))
        changes.append(Change(key, stream.value, commands))
    return changes
