"""What a run did and found, and its summary in Markdown."""

import threading
from collections import Counter
from enum import StrEnum

TARGETS = ("daemon", "l1", "l2", "secondary", "postgres")
SHOWN_VIOLATIONS = 20


class Breach(StrEnum):
    LOST = "Lost"
    TORN = "Torn"
    WRONG_BYTES = "Wrong bytes"
    UNEXPECTED = "Unexpected answers"


class Count(StrEnum):
    WRITES = "Transactions written"
    ACKNOWLEDGED = "Checkpoints acknowledged"
    CONTENDED = "… taken while the agent wrote"
    RETRIED = "… after a retry"
    COMPARED = "Checkpoints compared with the model"
    RECOVERIES = "Recoveries checked"
    FROM_L1 = "… from l1"
    FROM_SECONDARY = "… from secondary"
    FROM_POSTGRES = "… from postgres"
    COMPACTIONS = "Compactions"
    UNKNOWN = "Calls with an unknown outcome"
    ABANDONED = "… left with a frozen daemon"


class Violation(Exception):
    def __init__(self, breach: Breach, detail: str) -> None:
        super().__init__(detail)
        self.breach = breach


class Report:
    """Shared by every thread."""

    def __init__(self) -> None:
        self.faults: Counter[tuple[str, str]] = Counter()
        self.counts: Counter[Count] = Counter()
        self.violations: list[tuple[Breach, str]] = []
        self._lock = threading.Lock()

    def count(self, what: Count) -> None:
        with self._lock:
            self.counts[what] += 1

    def fault(self, kind: str, target: str) -> None:
        with self._lock:
            self.faults[kind, target] += 1

    def violated(self, subject: str, violation: Violation) -> None:
        self.violations.append((violation.breach, f"{subject}: {violation}"))

    def markdown(self, seed: int, agents: int, seconds: float) -> str:
        breaches = Counter(breach for breach, _ in self.violations)
        lines = [
            f"## Soak {'FAILED' if self.violations else 'passed'}",
            "",
            f"Seed {seed}, {agents} agents, {self.faults.total():,} faults, {seconds:.0f} s.",
            "",
            _row("Fault", *TARGETS),
            _row("---", *["--:"] * len(TARGETS)),
            *(
                _row(kind, *(self.faults[kind, target] or "" for target in TARGETS))
                for kind in sorted({kind for kind, _ in self.faults})
            ),
            "",
            _row("Result", "Count"),
            _row("---", "--:"),
            *(_row(what, f"{self.counts[what]:,}") for what in Count),
            *(_row(f"**{breach}**", breaches[breach]) for breach in Breach),
            "",
            *(f"- {breach}: {detail}" for breach, detail in self.violations[:SHOWN_VIOLATIONS]),
        ]
        return "\n".join(lines).rstrip()


def _row(*cells: object) -> str:
    return f"| {' | '.join(map(str, cells))} |"
