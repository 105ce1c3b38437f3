"""The API's answers. Fields that a later daemon adds are ignored."""

from dataclasses import MISSING, dataclass, fields
from datetime import datetime
from typing import Any, TypeVar


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """An agent's keys at one instant."""

    agent: str
    seq: int
    kind: str
    sha256: str
    key_count: int
    bytes: int
    new_bytes: int
    stores: list[str]
    subtask: str | None
    metadata: Any
    pinned: bool
    created_at: datetime


@dataclass(frozen=True, kw_only=True)
class AgentInfo:
    """An agent's state and deadlines. `pause` holds the `reason`, `trigger` and `by` of its pause."""

    agent: str
    state: str
    key_prefix: str
    fence: int
    needs_resume: bool
    latest: Checkpoint | None
    created_at: datetime
    seen_at: datetime
    lease_until: datetime | None
    pause: dict[str, str | None] | None
    paused_at: datetime | None
    remind_at: datetime | None
    warn_at: datetime | None
    stale_at: datetime | None
    purge_at: datetime | None
    extended: bool
    may_have_lost_writes: bool = False
    """Whether L1 may have lost unsaved writes. Its calls then raise `NeedsResume` until it resumes."""


@dataclass(frozen=True, kw_only=True)
class Recovery:
    """The outcome of a resume, a restore or a fork. Each of `skipped` has a `source` and a `reason`."""

    source: str
    verified: bool
    degraded: bool
    skipped: list[dict[str, str]]
    fence: int
    checkpoint: Checkpoint
    salvage: Checkpoint | None
    may_have_lost_writes: bool = False
    """Whether L1 may have lost something that was written after `checkpoint`."""
    differing_keys: int | None = None
    """How many keys differ from `checkpoint`, if the source is an L1 that could not be checked since its restart."""


@dataclass(frozen=True, kw_only=True)
class Diff:
    """The keys that differ. The lists may be cut short; the counts never are."""

    added: list[str]
    changed: list[str]
    removed: list[str]
    added_count: int
    changed_count: int
    removed_count: int

    @property
    def is_empty(self) -> bool:
        return self.added_count + self.changed_count + self.removed_count == 0


@dataclass(frozen=True, kw_only=True)
class Event:
    """An entry of the audit log. `details` holds the fields that depend on the event."""

    id: str
    event: str
    agent: str | None
    at: datetime
    text: str
    details: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class State:
    """Keys from the first source that could give them. If `source` is `unknown`, none could, and `values` is empty."""

    source: str
    degraded: bool
    verified: bool
    seq: int | None
    age_seconds: float | None
    skipped: list[dict[str, str]]
    values: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class CacheEntry:
    """`status` is `fresh`, `stale` or `miss`. It was built at `epoch`; build its successor at `current_epoch`."""

    status: str
    value: Any
    source: str | None
    epoch: int | None
    current_epoch: int | None
    degraded: bool


Answer = TypeVar("Answer", Checkpoint, AgentInfo, Recovery, Diff, Event, State, CacheEntry)


def parse(kind: type[Answer], json: dict[str, Any]) -> Answer:
    values: dict[str, Any] = {}
    rest = dict(json)
    for field in fields(kind):
        if field.name not in json and field.default is not MISSING:
            continue
        value: Any = rest if field.name == "details" else rest.pop(field.name, None)
        if value is not None and field.type in (datetime, datetime | None):
            value = datetime.fromisoformat(value)
        elif value is not None and field.type in (Checkpoint, Checkpoint | None):
            value = parse(Checkpoint, value)
        values[field.name] = value
    return kind(**values)
