"""One round: fresh deployments, agents at work under faults, then the audit."""

import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from random import Random

from soak import audit
from soak.agent import Agent
from soak.faults import Fault
from soak.report import Breach, Report, Violation
from soak.rig import Rig


class Round:
    """Whatever it starts, `cleanup` stops."""

    def __init__(self, rig: type[Rig], seed: str, agents: int, report: Report, cleanup: ExitStack) -> None:
        self._seed, self._report = seed, report
        self._stop = threading.Event()
        self._closed = False
        self.rig = rig(seed, agents, report, cleanup)
        self._agents = {seat.label: Agent(seat, f"{seed}/{n}", report) for n, seat in enumerate(self.rig.seats)}
        cleanup.callback(self._close)

    def run(self, faults: Sequence[Fault], deadline: float) -> None:
        """Faults come in two lanes at once, so those of the servers overlap those of an attached daemon."""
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
        for label, agent in self._agents.items():
            with self._judging(label):
                self.rig.await_refill(agent.name, agent.saved)
        for api in self.rig.daemons:
            with self._judging("reconcile"):
                audit.expect_no_errors(api, "/v1/reconcile")
        if not self._report.violations:
            for label, agent in self._agents.items():
                with self._judging(label):
                    agent.resume()
                    audit.restore_sample(agent, Random(f"{self._seed}/{label}"))
        for api in self.rig.daemons:
            with self._judging("the stores"):
                audit.expect_no_errors(api, "/v1/compact")
                audit.expect_no_errors(api, "/v1/verify")
        for label, agent in self._agents.items():
            with self._judging(label):
                for violation in audit.check_history(agent, self._report):
                    self._report.violated(label, violation)

    def keep_logs(self, folder: Path) -> None:
        self.rig.keep_logs(folder)
        (folder / "faults.log").write_text("".join(self.rig.journal))

    def _close(self) -> None:
        """An agent that is still at work fails from here on, which is no finding."""
        self._closed = True
        for api in {*self.rig.daemons, *(agent.api for agent in self._agents.values())}:
            api.close()
        for agent in self._agents.values():
            agent.close()

    def _inject(self, faults: Sequence[Fault], attached: bool, deadline: float) -> None:
        random, calling = Random(f"{self._seed}/{attached}"), self.rig.api_under(attached).calling
        for fault in (fault for fault in faults if fault.attached == attached):
            if self._stop.wait(random.uniform(0.1, 0.45)) or time.monotonic() > deadline:
                return
            # Most of the time no call is in progress, and a fault then would show little.
            calling.clear()
            calling.wait(0.2)
            time.sleep(random.uniform(0, 0.02))
            self.rig.note(f"{fault.kind}: {'attached ' if attached else ''}{fault.target}")
            self.rig.inject(fault, random)
            self._report.fault(fault.kind, fault.target)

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
            self.rig.note(f"{subject}: {violation}")
            self._stop.set()
