"""Two deployments on one set of servers: one daemon supervises them, and another attaches through proxies."""

import os
from contextlib import ExitStack
from pathlib import Path
from random import Random

import psutil

from harness import Stack, wait_for
from harness.stack import SERVERS
from soak.api import Api
from soak.faults import FREEZE, KILL, LOST_TAIL, WIPE, Fault, freeze, newest_aof, process_of
from soak.losses import Losses, losing
from soak.memory import ServerMemory
from soak.proxy import Cut, Proxy
from soak.report import Report
from soak.rig import Rig, Seat, agent_name, daemon_settings, start_daemon

FROZEN_AFTER = 2
ATTACHED_PREFIXES = {"l1": "M1", "l2": "M2", "secondary": "MIRROR"}


class SingleRig(Rig):
    FAULTS = (
        *(Fault(kind, target) for kind in (KILL, FREEZE) for target in ("daemon", *SERVERS)),
        *(Fault(WIPE, tier) for tier in ("l1", "l2", "secondary")),
        Fault(LOST_TAIL, "l1"),
        Fault(KILL, "daemon", attached=True),
        *(Fault(cut, server, attached=True) for cut in Cut for server in SERVERS),
    )

    def __init__(self, seed: str, agents: int, report: Report, cleanup: ExitStack) -> None:
        super().__init__(seed, agents, report, cleanup)
        self.supervised = Stack(**daemon_settings(supervisor={"frozen_after": f"{FROZEN_AFTER}s"}))
        cleanup.callback(self.supervised.close)
        start_daemon(self.supervised)
        urls = {**self.supervised.endpoints, "postgres": self.supervised.new_database()}

        self._proxies: dict[str, Proxy] = {}
        for server in SERVERS:
            self._proxies[server] = Proxy(urls[server], f"{seed}/{server}")
            cleanup.callback(self._proxies[server].close)
        sections = {server: {"url": proxy.url} for server, proxy in self._proxies.items()}
        for tier, prefix in ATTACHED_PREFIXES.items():
            sections[tier]["prefix"] = prefix
        self.attached = Stack(**daemon_settings(**sections))
        cleanup.callback(self.attached.close)
        start_daemon(self.attached)

        self._wipes = Losses()
        self.daemons = [Api([stack.url], report) for stack in (self.supervised, self.attached)]
        self.seats = []
        for number in range(agents):
            index, side = divmod(number, 2)
            name, prefix = agent_name(index), ("L1", ATTACHED_PREFIXES["l1"])[side]
            label = f"{('supervised', 'attached')[side]} {name}"
            memory = ServerMemory(urls["l1"], f"{prefix}:{name}:working:")
            self.seats.append(Seat(label, name, self.daemons[side], memory, self._wipes))

    def api_under(self, attached: bool) -> Api:
        return self.daemons[attached]

    def inject(self, fault: Fault, random: Random) -> None:
        stack, seconds = self.attached if fault.attached else self.supervised, fault.duration(random)
        if isinstance(fault.kind, Cut):
            self._proxies[fault.target].cut(fault.kind, seconds)
        elif fault.kind == FREEZE:
            # Now and then for so long that the supervisor steps in.
            freeze(stack, fault.target, FROZEN_AFTER * 1.5 if random.random() < 0.05 else seconds)
        elif fault.target == "daemon":
            stack.kill_daemon()
            start_daemon(stack)
        else:
            with losing([self._wipes] if fault == Fault(WIPE, "secondary") else []):
                if fault.kind == LOST_TAIL:
                    self._cut_aof(random.choice((100, 10_000, 300_000)))
                stack.kill(fault.target, wipe=fault.kind == WIPE)
        if not fault.attached:
            stack.wait_ready()

    def keep_logs(self, folder: Path) -> None:
        (folder / "supervised.log").write_text(self.supervised.log())
        (folder / "attached.log").write_text(self.attached.log())

    def _cut_aof(self, length: int) -> None:
        """Takes L1's last writes off its disk, as a power cut would. L1 is left stopped, to be killed."""
        process = process_of(self.supervised, "l1")
        process.suspend()
        wait_for("L1 has stopped", lambda: process.status() == psutil.STATUS_STOPPED)
        newest = newest_aof(self.supervised.home("l1"))
        os.truncate(newest, max(0, newest.stat().st_size - length))
