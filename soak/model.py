"""What one agent wrote and what it was told, kept apart from anything that the daemon stores.

Every transaction makes a new version. Numbers are never reused, so after a rollback the versions form a tree.
"""

from dataclasses import dataclass, field

from soak.report import Breach, Violation
from soak.state import VERSION_KEY, State


@dataclass(frozen=True)
class Claim:
    """An answer said that checkpoint `seq` exists, and it must hold one of `versions`.

    Those are unknown if L1 restarted during the call, because it may have lost its last writes.
    """

    seq: int
    sha256: str
    versions: frozenset[int] | None


@dataclass(frozen=True)
class Recovered:
    """After a recovery that named checkpoint `seq`, L1 held `version`. Only one from L1 may keep newer work."""

    seq: int
    version: int
    source: str


@dataclass
class Model:
    claims: list[Claim] = field(default_factory=list)
    recoveries: list[Recovered] = field(default_factory=list)
    # By `subtask`, for each checkpoint call whether answered or not: the versions that L1 held during it.
    windows: dict[str, frozenset[int] | None] = field(default_factory=dict)
    # For each checkpoint that a restore appended: the newest version from before it, which it has put aside.
    set_aside: dict[int, int] = field(default_factory=dict)
    _parents: list[int] = field(default_factory=lambda: [0])
    _digests: list[dict[bytes, bytes]] = field(default_factory=lambda: [{}])

    @property
    def newest(self) -> int:
        return len(self._parents) - 1

    def add(self, parent: int, state: State) -> None:
        self._parents.append(parent)
        self._digests.append({key: value.digest for key, value in state.items()})

    def identify(self, state: State, what: str) -> int:
        """The version that `state` equals in every byte."""
        found = {key: value.digest for key, value in state.items()}
        stamp = state[VERSION_KEY].items[0] if VERSION_KEY in state else None
        version = int(stamp) if isinstance(stamp, bytes) and stamp.isdigit() and int(stamp) <= self.newest else 0
        expected = self._digests[version]
        if version and found == expected:
            return version
        keys = sorted(key for key in found.keys() | expected.keys() if found.get(key) != expected.get(key))
        mixed = all(any(known.get(key) == found.get(key) for known in self._digests) for key in keys)
        raise Violation(
            Breach.TORN if mixed else Breach.WRONG_BYTES, f"{what} differs from version {version} in {keys}"
        )

    def follows(self, version: int, seq: int, saved: int) -> bool:
        """Whether `version` is `saved`, which checkpoint `seq` holds, or work built on that checkpoint."""
        if version != saved and version <= self.set_aside.get(seq, 0):
            return False
        while version > saved:
            version = self._parents[version]
        return version == saved
