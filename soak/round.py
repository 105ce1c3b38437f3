"""One round: fresh deployments, agents at work under faults, then the audit."""

import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from random import Random

from soak import audit
from soak.agent import Agent
from soak.api import Api
from soak.cluster import Cluster
from soak.faults import Fault, inject
from soak.report import Breach, Report, Violation

# Ids that contain one another, or mean something in a pattern or a URL.
NAMES = ("AAPL", "AAPL:financial", "A*", "team/7#x", "分析")


class Round:
    """Whatever it starts, `cleanup` stops."""

    def __init__(self, seed: str, agents: int, report: Report, cleanup: ExitStack) -> None:
        self._seed, self._report = seed, report
        self._stop = threading.Event()
        self._journal: list[str] = []
        self._closed = False
        self.cluster = Cluster(seed, cleanup)
        stacks = (self.cluster.supervised, self.cluster.attached)
        self._apis = [Api(stack.url, report) for stack in stacks]
        self._agents: dict[str, Agent] = {}
        for number in range(agents):
            index, side = divmod(number, 2)
            name = NAMES[index] if index < len(NAMES) else f"agent-{index}"
            key_prefix = self.cluster.key_prefix(stacks[side], name)
            agent = Agent(name, f"{seed}/{number}", self._apis[side], self.cluster, key_prefix, report)
            self._agents[f"{('supervised', 'attached')[side]} {name}"] = agent
        cleanup.callback(self._close)

    def run(self, faults: Sequence[Fault], deadline: float) -> None:
        """Faults come in two lanes at once, one for each deployment, so those of one overlap those of the other."""
        for agent in self._agents.values():
            agent.begin()
        agents = [self._spawn(label, partial(agent.run, self._stop)) for label, agent in self._agents.items()]
        lanes = [self._spawn("faults", partial(self._inject, faults, attached, deadline)) for attached in (False, True)]
        try:
            for lane in lanes:
                lane.join()
        finally:
            # Also when interrupted: a lane must thaw what it froze, and start no daemon after the clean-up.
            self._stop.set()
            for lane in lanes:
                lane.join()
        for thread in agents:
            thread.join()

    def audit(self) -> None:
        for api in self._apis:
            with self._judging("reconcile"):
                audit.expect_no_errors(api, "/v1/reconcile")
        if not self._report.violations:
            for label, agent in self._agents.items():
                with self._judging(label):
                    agent.resume()
                    audit.restore_sample(agent, Random(f"{self._seed}/{label}"))
        for api in self._apis:
            with self._judging("the stores"):
                audit.expect_no_errors(api, "/v1/compact")
                audit.expect_no_errors(api, "/v1/verify")
        for label, agent in self._agents.items():
            with self._judging(label):
                for violation in audit.check_history(agent, self._report):
                    self._report.violated(label, violation)

    def keep_logs(self, folder: Path) -> None:
        self.cluster.keep_logs(folder)
        (folder / "faults.log").write_text("".join(self._journal))

    def _close(self) -> None:
        """An agent that is still at work fails from here on, which is no finding."""
        self._closed = True
        for api in self._apis:
            api.close()
        for agent in self._agents.values():
            agent.close()

    def _inject(self, faults: Sequence[Fault], attached: bool, deadline: float) -> None:
        random, calling = Random(f"{self._seed}/{attached}"), self._apis[attached].calling
        for fault in (fault for fault in faults if fault.attached == attached):
            if self._stop.wait(random.uniform(0.1, 0.45)) or time.monotonic() > deadline:
                return
            # Most of the time no call is in progress, and a fault then would show little.
            calling.clear()
            calling.wait(0.2)
            time.sleep(random.uniform(0, 0.02))
            self._note(f"{fault.kind}: {'attached' if attached else 'supervised'} {fault.target}")
            inject(fault, self.cluster, random)
            self._report.fault(fault.kind, fault.target)

    def _note(self, text: str) -> None:
        self._journal.append(f"{datetime.now(UTC).isoformat()} {text}\n")

    def _spawn(self, subject: str, work: Callable[[], None]) -> threading.Thread:
        thread = threading.Thread(target=self._judging(subject)(work), daemon=True)
        thread.start()
        return thread

    @contextmanager
    def _judging(self, subject: str) -> Iterator[None]:
        """Any failure goes into the report, and ends the faults."""
        try:
            yield
        except Exception as error:
            if self._closed:
                return
            violation = error if isinstance(error, Violation) else Violation(Breach.UNEXPECTED, traceback.format_exc())
            self._report.violated(subject, violation)
            self._note(f"{subject}: {violation}")
            self._stop.set()
