"""The faults, and a seeded order in which to inject them."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from random import Random

import psutil

from harness import Stack, wait_for
from harness.stack import SERVERS
from soak.cluster import FROZEN_AFTER, STORE_TIMEOUT, Cluster, start_daemon
from soak.proxy import Cut

KILL, FREEZE, WIPE, LOST_TAIL = "kill -9", "freeze", "kill -9 and wipe", "kill -9 and cut the AOF"
# A reset acts at once. A late request matters only if the call times out and its retry gets ahead.
STRETCH = {Cut.RESET: 0.25, Cut.LATE_REQUEST: 2.5}


@dataclass(frozen=True)
class Fault:
    kind: str
    target: str
    # Whether it is aimed at the attached deployment alone.
    attached: bool = False


FAULTS = [
    *(Fault(kind, target) for kind in (KILL, FREEZE) for target in ("daemon", *SERVERS)),
    *(Fault(WIPE, tier) for tier in ("l1", "l2", "secondary")),
    Fault(LOST_TAIL, "l1"),
    Fault(KILL, "daemon", attached=True),
    *(Fault(cut, server, attached=True) for cut in Cut for server in SERVERS),
]


def schedule(random: Random) -> Iterator[Fault]:
    """Every fault comes once before any comes again."""
    while True:
        yield from random.sample(FAULTS, len(FAULTS))


def inject(fault: Fault, cluster: Cluster, random: Random) -> None:
    """Returns once the fault is over. Freezes and cuts last from well under the daemon's timeout to well over it."""
    stack = cluster.attached if fault.attached else cluster.supervised
    seconds = random.uniform(0.2, 1.8) * STORE_TIMEOUT
    if isinstance(fault.kind, Cut):
        cluster.proxies[fault.target].cut(fault.kind, seconds * STRETCH.get(fault.kind, 1))
    elif fault.kind == FREEZE:
        # Now and then for so long that the supervisor steps in.
        _freeze(stack, fault.target, FROZEN_AFTER * 1.5 if random.random() < 0.05 else seconds)
    elif fault.target == "daemon":
        stack.kill_daemon()
        start_daemon(stack)
    else:
        loses_checkpoints = fault == Fault(WIPE, "secondary")
        cluster.secondary_wipes += loses_checkpoints
        if fault.kind == LOST_TAIL:
            _cut_aof(stack, random.choice((100, 10_000, 300_000)))
        stack.kill(fault.target, wipe=fault.kind == WIPE)
        cluster.secondary_wipes += loses_checkpoints
    if not fault.attached:
        stack.wait_ready()


def _process(stack: Stack, target: str) -> psutil.Process:
    if target == "daemon" and stack.daemon:
        return psutil.Process(stack.daemon.pid)
    return wait_for(f"{target} runs", lambda: stack.process(target))


def _freeze(stack: Stack, target: str, seconds: float) -> None:
    family = [_process(stack, target)]
    try:
        family[0].suspend()
        # The daemon's children are the servers, which go on without it.
        family += [] if target == "daemon" else family[0].children()
        for child in family[1:]:
            with suppress(psutil.NoSuchProcess):
                child.suspend()
        time.sleep(seconds)
    finally:
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.resume()


def _cut_aof(stack: Stack, length: int) -> None:
    """Takes L1's last writes off its disk, as a power cut would. L1 is left stopped, to be killed."""
    process = _process(stack, "l1")
    process.suspend()
    wait_for("L1 has stopped", lambda: process.status() == psutil.STATUS_STOPPED)
    newest = max(stack.home("l1").glob("*/*.incr.aof"), key=lambda path: int(path.name.split(".")[-3]))
    os.truncate(newest, max(0, newest.stat().st_size - length))
