"""One thread's log: a copy in memory, kept in step with the agent's latest checkpoint.

A new value may build on one that the copy holds. That is safe because every write carries the fence under which the
copy was read, and whatever removes values (a compaction, a restore, a purge) raises the fence first.
"""

import contextlib
import random
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from .._errors import Corrupt, Fenced, NeedsResume, NotFound, Unavailable, WrongState
from . import _compact, _delta, _names
from ._batch import Batcher, Change
from ._cache import Cache
from ._delta import Typed
from ._draft import Draft
from ._index import Index
from ._keys import Keys, Outdated, Pair
from ._records import Hidden, Record, Saved, pack, unpack

T = TypeVar("T")

_ATTEMPTS = 12
_BACKOFF_SECONDS = 0.02
_KEYS_PER_COPY = 256


class Thread:
    def __init__(self, keys: Keys, id: str) -> None:
        self._keys = keys
        self._id = id
        self._lock = threading.RLock()
        self._batcher = Batcher()
        self._fence: int | None = None
        self._seq: int | None = None
        self._names: set[str] = set()
        self._entries: dict[str, list[Record]] = {}
        self._position = 0
        self._index = Index()
        self._cache = Cache()
        # Set when the thread is purged under a run, whose late writes must not bring it back.
        self._cut_off = False

    @property
    def size(self) -> int:
        return self._index.size + self._cache.size

    def read(self, query: Callable[[Index], T], *, fresh: bool = True) -> T:
        """Runs `query`, which may call `load`. Unless `fresh`, the copy is not first compared with the daemon's."""
        with self._lock:
            answer = self._attempt(lambda: query(self._index), fresh=fresh or not self._entries)
            self._cut_off = False
            return answer

    def load(self, ids: Sequence[str]) -> list[Typed]:
        values = self._index.values
        found = {id: (values[id].type, content) for id in ids if (content := self._cache.get(id))}
        rest = [id for id in ids if id not in found]
        found.update(zip(rest, _delta.decode(rest, values, self._fetch_parts), strict=True))
        return [found[id] for id in ids]

    def append(self, change: Change) -> None:
        self._batcher.submit(change, self._commit)

    def delete(self, choose: Callable[[list[Saved]], list[Saved]]) -> None:
        """Deletes the checkpoints that `choose` picks from those listed, and frees what nothing needs any more."""

        def hide() -> None:
            chosen = choose(self._index.listed())
            if chosen:
                self._add_entry([Hidden(saved.namespace, saved.id) for saved in chosen], {})

        with self._lock:
            self._attempt(hide, fresh=True)
            self._attempt(self._compact, fresh=True)

    def copy_to(self, target: "Thread") -> None:
        for keys in self._export():
            target._import(keys)

    def purge(self) -> None:
        with self._lock:
            with contextlib.suppress(NotFound):
                self._keys.purge()
            self._adopt(set(), {})
            self._fence = self._seq = None

    def _attempt(self, work: Callable[[], T], *, fresh: bool) -> T:
        """Repeats `work` on a fresh copy for as long as others change the thread under it, or L1 turns out empty."""
        failure: Exception | None = None
        for attempt in range(_ATTEMPTS):
            try:
                if isinstance(failure, NeedsResume):
                    self._keys.resume(self._fence)
                if fresh or failure:
                    self._refresh()
                return work()
            except (Fenced, NeedsResume, NotFound, Outdated) as error:
                failure = error
                time.sleep(random.uniform(0, _BACKOFF_SECONDS * attempt**2))
        if isinstance(failure, Outdated):
            raise Corrupt("corrupt", f"{failure}. Restore an earlier checkpoint of that agent.")
        raise Unavailable("busy", f"{self._keys.agent} kept changing during this call. Retry.") from failure

    def _refresh(self) -> None:
        info = self._keys.info()
        seq = None if info is None or info.state == "purged" else info.latest.seq if info.latest else self._keys.seq()
        if seq is None or seq != self._seq:
            names = set() if seq is None else self._keys.names(seq)
            wanted = [name for name in names if name.startswith(_names.ENTRY)]
            fetched = self._keys.fetch([name for name in wanted if name not in self._entries])
            entries = self._entries | {name: unpack(content, self._keys.fetch) for name, content in fetched.items()}
            self._adopt(names, {name: entries[name] for name in sorted(wanted)})
        self._seq = seq
        self._fence = info.fence if info and info.state != "purged" else None

    def _adopt(self, names: set[str], entries: dict[str, list[Record]]) -> None:
        self._cut_off |= bool(self._entries) and not entries
        if not self._names <= names:
            self._cache = Cache()
        self._names, self._entries, self._index = names, entries, Index(entries.values())
        self._position = max(map(_names.position, entries), default=0)

    def _commit(self, changes: list[Change]) -> None:
        def store() -> None:
            self._cut_off &= not any(change.starts_thread for change in changes)
            if self._cut_off:
                raise WrongState("purged", f"{self._keys.agent} was purged during this run. A new run starts afresh.")
            drafts = [draft for change in changes if not change.outcome.done() and (draft := self._stage(change))]
            if records := [record for draft in drafts for record in draft.records]:
                self._add_entry(records, {name: content for draft in drafts for name, content in draft.keys.items()})
            for draft in drafts:
                for id, content in draft.contents.items():
                    self._cache.put(id, content)

        with self._lock:
            self._attempt(store, fresh=self._fence is None)

    def _stage(self, change: Change) -> Draft | None:
        draft = Draft(self._index, self.load)
        try:
            change.stage(draft)
        except Outdated:
            raise
        except Exception as error:
            # Such as a value that cannot be serialized, which must not fail the others in its batch.
            change.outcome.set_exception(error)
            return None
        return draft

    def _add_entry(self, records: list[Record], keys: dict[str, bytes]) -> None:
        self._position += 1
        name = _names.entry(self._position)
        records = pack(records, name, keys)
        self._write([(key, content) for key, content in keys.items() if key not in self._names])
        self._entries[name] = records
        self._index.add(records)

    def _write(self, pairs: list[Pair]) -> None:
        label = [] if _names.THREAD in self._names else [(_names.THREAD, _names.to_bytes(self._id))]
        before, self._seq = self._seq, None
        taken = self._keys.write([*label, *pairs], self._fence)
        self._names.update(name for name, _ in (*label, *pairs))
        # A gap may be another writer's checkpoint, and an extra key what a failed call left in L1.
        if before is not None and (taken[-1].seq, taken[-1].key_count) == (before + len(taken), len(self._names)):
            self._seq = taken[-1].seq

    def _compact(self) -> None:
        if not _compact.droppable(self._index):
            return
        # Parts go up before the entry that names them. Those seen now are named by the next refresh, or never.
        settled, hidden = set(self._names), set(self._index.hidden)
        fence = self._keys.raise_fence(self._fence)
        self._refresh()
        if self._fence != fence or self._index.hidden != hidden:
            raise Fenced("fenced", f"{self._keys.agent} is being pruned elsewhere too.")
        self._seq = None
        self._write(_compact.rewrite(self._entries, self._index, self.load, settled))
        self._refresh()

    def _export(self) -> Iterator[dict[str, bytes]]:
        """The keys of one checkpoint in batches, entries last, so that a copy that stops half way is still readable."""
        names, seq = self.read(lambda _: (self._names - {_names.THREAD}, self._seq))
        ordered = sorted(names, key=lambda name: (name.startswith(_names.ENTRY), name))
        for at in range(0, len(ordered), _KEYS_PER_COPY):
            batch = ordered[at : at + _KEYS_PER_COPY]
            found = self._keys.find(batch, seq)
            if len(found) < len(batch):
                raise NotFound("not_found", f"{self._keys.agent} was purged while it was being copied.")
            yield {name: found[name] for name in batch}

    def _import(self, keys: dict[str, bytes]) -> None:
        def store() -> None:
            self._seq = None
            self._write(list(keys.items()))

        with self._lock:
            self._attempt(store, fresh=True)
            self._cut_off = False

    def _fetch_parts(self, names: Sequence[str]) -> dict[str, bytes]:
        cached = {name: content for name in names if (content := self._cache.get(name))}
        fetched = self._keys.fetch(list(set(names) - cached.keys()))
        for name, content in fetched.items():
            self._cache.put(name, content)
        return cached | fetched
