"""Sharing bytes between a channel's successive values.

A serialized list that has grown differs from the old one only in its first few bytes, which hold its length, and at
its end. Working on the bytes needs no knowledge of the objects, and so cannot miss a change made in place.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

from ._records import Value, split

Typed = tuple[str, bytes]

_HEAD_BYTES = 8
_PROBE_BYTES = 512
_BLOCK_BYTES = 64 << 10
# Inline tails are read with the log, and others only when a value needs them, but each key costs manifest space.
_MAX_INLINE_BYTES = 8 << 10


def worth_sharing(content: bytes) -> bool:
    return len(content) >= _HEAD_BYTES + _PROBE_BYTES


def encode(id: str, typed: Typed, keys: dict[str, bytes], base: tuple[str, bytes] | None = None) -> Value:
    """`base` is an earlier value's id and content. Any parts are added to `keys`."""
    kind, content = typed[0], bytes(typed[1])
    start, shared = _overlap(base[1], content) if base else (0, 0)
    tail = content[_HEAD_BYTES + shared :]
    inline, parts = (tail, []) if len(tail) <= _MAX_INLINE_BYTES else (b"", split(tail, keys))
    base_id = base[0] if base and shared else None
    return Value(id, kind, content[:_HEAD_BYTES], base_id, start, shared, len(tail), inline, parts)


def decode(
    ids: Sequence[str], values: Mapping[str, Value], fetch: Callable[[Sequence[str]], dict[str, bytes]]
) -> list[Typed]:
    plans = [_slices(values[id], values) for id in ids]
    parts = fetch([name for plan in plans for value, _, _ in plan for name in value.parts])

    def tail(value: Value) -> bytes:
        return b"".join(parts[name] for name in value.parts) if value.parts else value.inline

    return [
        (values[id].type, b"".join([values[id].head, *(tail(value)[low:high] for value, low, high in plan)]))
        for id, plan in zip(ids, plans, strict=True)
    ]


def chain(value: Value, values: Mapping[str, Value]) -> Iterator[tuple[Value, int, int]]:
    """A value and the bases that it is read through, each with the range, maybe empty, that is used of its tail."""
    low = 0
    high = value.shared + value.tail_size
    while True:
        yield value, max(low - value.shared, 0), max(high - value.shared, 0)
        if value.base is None or low >= value.shared:
            return
        low += value.start
        high = value.start + min(high, value.shared)
        value = values[value.base]


def _slices(value: Value, values: Mapping[str, Value]) -> list[tuple[Value, int, int]]:
    """The ranges of tails that make up a value's body, in order."""
    return [(link, low, high) for link, low, high in chain(value, values) if high][::-1]


def _overlap(old: bytes, new: bytes) -> tuple[int, int]:
    """Where in the old body the new one begins, which is past 0 if a list lost its first items, and for how long."""
    start = old.find(new[_HEAD_BYTES : _HEAD_BYTES + _PROBE_BYTES], _HEAD_BYTES)
    if start < 0:
        return 0, 0
    rest, shared, step = memoryview(old)[start:], 0, _BLOCK_BYTES
    while step:
        if shared + step <= len(rest) and new.startswith(rest[shared : shared + step], _HEAD_BYTES + shared):
            shared += step
        else:
            step //= 2
    return start - _HEAD_BYTES, shared
