"""Planning the deletion of checkpoints from a log, as steps that each leave it readable.

A thread may be at its quota, or L1 full, so no step of `unlist` or `trim` makes it larger: each replaces one entry with
a smaller one, or only deletes. `flatten` may need room, and is left out if there is none.
"""

from collections.abc import Callable, Mapping, Sequence

from . import _delta, _names
from ._delta import Typed
from ._index import Index
from ._keys import Step
from ._records import Address, Hidden, Record, Saved, Spilled, Value, Write, pack

Entries = Mapping[str, list[Record]]

# About what a value's record takes beside its tail, in bytes.
_VALUE_OVERHEAD = 50


def unlist(entries: Entries, index: Index, chosen: set[Address]) -> list[Step]:
    """Removes the chosen checkpoints with their writes, or hides those that a delta channel still replays.

    Channel values stay, since a writer that has not seen these steps may be building on one.
    """
    deleted = chosen | index.hidden
    dropped = (deleted - _replayed(index, deleted)) | index.abandoned()
    hidden = chosen - dropped
    steps = []
    # Newest first, so that if it stops half way, what is still listed has its ancestors.
    for name in sorted(entries, reverse=True):
        records: list[Record] = []
        freed = set()
        for record in entries[name]:
            if isinstance(record, Saved | Write) and (record.namespace, record.id) in dropped:
                freed.add(record.frame if isinstance(record, Saved) else record.value)
            elif isinstance(record, Saved) and (record.namespace, record.id) in hidden:
                freed.add(record.frame)
                records += [record, Hidden(record.namespace, record.id)]
            else:
                records.append(record)
        records = [record for record in records if not (isinstance(record, Value) and record.id in freed)]
        if records != entries[name]:
            steps.append(_replace(name, entries[name], records))
    # A spilled entry may take several calls, and then needs the room that the others make.
    return sorted(steps, key=_adds_parts)


def trim(entries: Entries, index: Index, settled: set[str]) -> list[Step]:
    """Removes the values and tails that nothing reads, then the parts and runs in `settled` that nothing names."""
    links = set()
    tails = set()
    for id in _used(entries):
        # The frame of a hidden checkpoint is gone.
        for link, _, end in _delta.chain(index.values[id], index.values) if id in index.values else ():
            links.add(link.id)
            if end:
                tails.add(link.id)

    def is_superseded(record: Record) -> bool:
        """A `flatten` that stopped half way leaves a value in two forms."""
        return isinstance(record, Value) and record != index.values[record.id]

    steps = []
    named: set[str] = set()
    for name in sorted(entries, key=lambda name: not any(map(is_superseded, entries[name]))):
        records: list[Record] = []
        for record in entries[name]:
            match record:
                case Value() if record.id not in links or is_superseded(record):
                    pass
                case Value() if record.id not in tails and record.tail_size:
                    records.append(record._replace(inline=b"", parts=[]))
                case Hidden(namespace, id) if (namespace, id) not in index.checkpoints:
                    pass
                case _:
                    records.append(record)
        if records != entries[name]:
            steps.append(_replace(name, entries[name], records))
        named.update(key for record in records if isinstance(record, Value | Spilled) for key in record.parts)
    unnamed = sorted(key for key in settled - named - index.runs() if key.startswith((_names.PART, _names.RUN)))
    return [*steps, *([(key, None)] for key in unnamed)]


def flatten(entries: Entries, index: Index, load: Callable[[Sequence[str]], list[Typed]]) -> list[Step]:
    """Stores whole the values whose bases are kept only for them, and removes those bases, if that saves space.

    A value keeps its id, so that a run in progress can go on building on it.
    """
    used = _used(entries)
    keys: dict[str, bytes] = {}
    replaced = []
    freed: list[Value] = []
    added = 0
    for name in sorted(entries):
        records: list[Record] = []
        for record in entries[name]:
            if not isinstance(record, Value) or (record.id in used and (record.base is None or record.base in used)):
                records.append(record)
                continue
            freed.append(record)
            if record.id in used:
                whole = _delta.encode(record.id, load([record.id])[0], keys)
                records.append(whole)
                added += _stored_size(whole)
        if records != entries[name]:
            replaced.append(name)
            keys |= _packed(name, records)
    if added >= sum(map(_stored_size, freed)):
        return []
    # In case it stops half way: a value goes before its base, and an entry before its parts.
    spills = [key for name in replaced for key in _spill_of(entries[name])]
    deleted = [*reversed(replaced), *spills, *(key for value in freed for key in value.parts)]
    return [[*keys.items(), *((key, None) for key in deleted)]]


def _replayed(index: Index, deleted: set[Address]) -> set[Address]:
    """The ancestors from which the checkpoints that stay listed rebuild their delta channels."""
    staying = [saved for address, saved in index.checkpoints.items() if address not in deleted]
    needed: set[Address] = set()
    for channel in {channel for saved in index.checkpoints.values() for channel in saved.delta_channels}:
        walked: set[Address] = set()
        for saved in staying:
            if channel not in saved.channels or saved.value_of(channel):
                continue
            for ancestor in index.replayed(saved, channel):
                if (ancestor.namespace, ancestor.id) in walked:
                    break
                walked.add((ancestor.namespace, ancestor.id))
        needed |= walked
    return needed


def _replace(name: str, old: list[Record], new: list[Record]) -> Step:
    return [*_packed(name, new).items(), *((key, None) for key in (name, *_spill_of(old)))]


def _packed(name: str, records: list[Record]) -> dict[str, bytes]:
    """The keys of an entry that takes the position of `name`: none, if it would be empty."""
    keys: dict[str, bytes] = {}
    records = [record for record in records if not isinstance(record, Spilled)]
    if records:
        pack(records, _names.entry(_names.position(name)), keys)
    return keys


def _spill_of(records: list[Record]) -> list[str]:
    return [key for record in records if isinstance(record, Spilled) for key in record.parts]


def _adds_parts(step: Step) -> bool:
    return any(name.startswith(_names.PART) and content is not None for name, content in step)


def _stored_size(value: Value) -> int:
    return _VALUE_OVERHEAD + (value.tail_size if value.inline or value.parts else 0)


def _used(entries: Entries) -> set[str]:
    used = set()
    for records in entries.values():
        for record in records:
            if isinstance(record, Saved):
                used.add(record.frame)
                used.update(value for _, value in record.channels.values() if value)
            elif isinstance(record, Write):
                used.add(record.value)
    return used
