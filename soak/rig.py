"""What a round runs on: the daemons and servers, where each agent lives, and how a fault is injected."""

import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from random import Random
from typing import Any, ClassVar

from harness import Stack, free_port
from soak.api import PATIENCE, Api
from soak.faults import STORE_TIMEOUT, Fault
from soak.losses import Losses
from soak.memory import Memory
from soak.report import Report

# Ids that contain one another, or mean something in a pattern or a URL.
NAMES = ("AAPL", "AAPL:financial", "A*", "team/7#x", "分析")


def agent_name(index: int) -> str:
    return NAMES[index] if index < len(NAMES) else f"agent-{index}"


def daemon_settings(**more: Any) -> dict[str, Any]:
    return {
        "api": {"listen": f"127.0.0.1:{free_port()}"},
        "timeouts": {"store": f"{STORE_TIMEOUT * 1000:.0f}ms"},
        "checkpoint": {"staging_delay": "50ms", "max_write_pause": "1s"},
        "lifecycle": {"sweep": "*/2 * * * * *"},
        **more,
    }


def start_daemon(stack: Stack) -> None:
    """A daemon refuses to start while a server is out of reach, which another fault may cause."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return stack.start()
        except RuntimeError as error:
            if " is unavailable: " not in str(error)[-600:] or time.monotonic() > deadline:
                raise


@dataclass(frozen=True)
class Seat:
    """One agent's place in a rig."""

    label: str
    name: str
    api: Api
    memory: Memory
    # Of the part of the secondary that holds its checkpoints.
    secondary_losses: Losses


class Rig(ABC):
    """Whatever it starts, `cleanup` stops."""

    FAULTS: ClassVar[Sequence[Fault]]
    seats: list[Seat]
    # One for each daemon.
    daemons: list[Api]

    @abstractmethod
    def __init__(self, seed: str, agents: int, report: Report, cleanup: ExitStack) -> None:
        self.journal: list[str] = []

    def note(self, text: str) -> None:
        self.journal.append(f"{datetime.now(UTC).isoformat()} {text}\n")

    @abstractmethod
    def api_under(self, attached: bool) -> Api:
        """The calls that the faults of one lane are aimed at."""

    @abstractmethod
    def inject(self, fault: Fault, random: Random) -> None:
        """Returns once the fault is over."""

    def await_refill(self, agent: str, seqs: Collection[int]) -> None:  # noqa: B027
        """Where the daemons refill the secondary unasked, it raises unless they do."""

    @abstractmethod
    def keep_logs(self, folder: Path) -> None: ...
