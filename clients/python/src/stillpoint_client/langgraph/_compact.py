"""Rewriting a log without the checkpoints that were deleted."""

from collections.abc import Callable, Mapping, Sequence

from . import _delta, _names
from ._delta import Typed
from ._index import Index
from ._keys import Pair
from ._records import Address, Hidden, Record, Saved, Spilled, Value, Write, pack


def rewrite(
    entries: Mapping[str, list[Record]], index: Index, load: Callable[[Sequence[str]], list[Typed]], settled: set[str]
) -> list[Pair]:
    """The keys to write, then those to delete: replaced entries, and the parts in `settled` that nothing names.

    A value that stays keeps its id, so that a run in progress can go on building on it.
    """
    dropped = droppable(index)
    kept = {
        name: [record for record in records if isinstance(record, Value | Spilled) or record[:2] not in dropped]
        for name, records in entries.items()
    }
    used = {id for records in kept.values() for record in records for id in _values_of(record)}
    keys: dict[str, bytes] = {}
    replaced = []
    named: set[str] = set()
    for name in sorted(entries):
        records: list[Record] = []
        for record in kept[name]:
            if not isinstance(record, Value):
                records.append(record)
            elif record.id in used:
                stands = record.base is None or record.base in used
                records.append(record if stands else _delta.encode(record.id, load([record.id])[0], keys))
        if records != entries[name]:
            replaced.append(name)
            records = [record for record in records if not isinstance(record, Spilled)]
            if records:
                pack(records, _names.entry(_names.position(name)), keys)
        named.update(key for record in records for key in _keys_of(record))
    # In case it stops half way: a value goes before its base, and a checkpoint before the record that hides it.
    replaced = sorted(replaced[::-1], key=lambda name: any(isinstance(record, Hidden) for record in entries[name]))
    unnamed = [key for key in settled - named if key.startswith(_names.PART)]
    return [*keys.items(), *((key, None) for key in (*replaced, *unnamed))]


def droppable(index: Index) -> set[Address]:
    """The deleted checkpoints from which no listed one rebuilds a delta channel."""
    needed: set[Address] = set()
    for channel in {channel for saved in index.checkpoints.values() for channel in saved.delta_channels}:
        walked: set[Address] = set()
        for saved in index.listed():
            if channel not in saved.channels or saved.value_of(channel):
                continue
            for ancestor in index.replayed(saved, channel):
                if (ancestor.namespace, ancestor.id) in walked:
                    break
                walked.add((ancestor.namespace, ancestor.id))
        needed |= walked
    return index.hidden - needed


def _values_of(record: Record) -> list[str]:
    if isinstance(record, Saved):
        return [record.frame, *(value for _, value in record.channels.values() if value)]
    return [record.value] if isinstance(record, Write) else []


def _keys_of(record: Record) -> Sequence[str]:
    return record.parts if isinstance(record, Value | Spilled) else ()
