"""One agent's runtime: it works, checkpoints, pauses and recovers, and notes in its model what it is told."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from random import Random
from typing import Any

from soak.api import PATIENCE, RETRY_AFTER, Refused, Unknown, agent_path
from soak.memory import Disconnected
from soak.model import Claim, Model, Recovered
from soak.mutations import mutate
from soak.report import Breach, Count, Report, Violation
from soak.rig import Seat
from soak.state import State

# What an agent is told once L1 has lost some of it.
ROLLED_BACK = ("needs_resume", "fenced")
MEAN_REST = 0.08
# While its checkpoint is taken, an agent writes this many times as fast as it can, and then slowly.
BURST = 25


class Agent:
    def __init__(self, seat: Seat, seed: str, report: Report) -> None:
        self.name, self.api, self.path, self.model = seat.name, seat.api, agent_path(seat.name), Model()
        # The checkpoints that it asked for and got, each with the mark of the secondary's losses from before the call.
        self.saved: dict[int, int] = {}
        self._random, self._report = Random(seed), report
        self._memory, self._secondary_losses = seat.memory, seat.secondary_losses
        self._caller = ThreadPoolExecutor(1)
        self._state: State = {}
        self._version = self._latest = 0
        self._fence: int | None = None
        # Whether L1 holds `_version` for certain, unless a restore is in doubt. Only a loss in L1 ends that.
        self._in_step = True
        self._doubted_restore: int | None = None

    def begin(self) -> None:
        """Takes the first checkpoint, without which there is nothing to resume from, and gets a fence."""
        self._memory.connect()
        self._work()
        self._checkpoint()
        self.resume()

    def run(self, stop: threading.Event) -> None:
        steps = {
            self._work: 8,
            self._checkpoint: 4,
            self._checkpoint_while_writing: 4,
            self._restore_any: 1.5,
            self._pause: 1,
            self.resume: 0.5,
            self._compact: 0.3,
            self._use_old_fence: 0.2,
        }
        while not stop.wait(self._random.expovariate(1 / MEAN_REST)):
            try:
                self._random.choices(list(steps), list(steps.values()))[0]()
            except (Disconnected, Unknown):
                self.resume()

    def close(self) -> None:
        self._caller.shutdown(wait=False)
        self._memory.close()

    def resume(self) -> None:
        deadline = time.monotonic() + PATIENCE
        while time.monotonic() < deadline:
            with suppress(Disconnected):
                # Before the call, so that a restart of L1 just after it cannot go unnoticed.
                if not self._memory.is_alive():
                    self._in_step = False
                    self._memory.connect()
                self._check_resume(self.api.post(f"{self.path}/resume"))
                return
            time.sleep(RETRY_AFTER)
        raise Violation(Breach.UNEXPECTED, f"L1 was away for {PATIENCE} s")

    def restore(self, seq: int, store: str | None, *, excuse_wipes: bool = True) -> None:
        """Raises `Unknown` or `Disconnected` if the agent must resume."""
        before, self._doubted_restore = self._version, seq
        body = {"seq": seq, "from": store, "fence": self._fence}
        try:
            recovery = self.api.once("POST", f"{self.path}/restore", ("fenced", "corrupt", "not_found"), json=body)
        except Refused as refusal:
            self._doubted_restore = None
            if not (excuse_wipes and store == "secondary" and self._secondary_losses.since(self.saved[seq])):
                self._expect_restart(f"the restore of {seq} from {store}", refusal)
            return
        self._adopt(recovery)
        self.model.recoveries.append(Recovered(seq, self._version, recovery["source"]))
        self._doubted_restore = None
        if store not in (None, recovery["source"]):
            raise Violation(Breach.UNEXPECTED, f"a restore from {store} answered {recovery}")
        if salvage := recovery["salvage"]:
            self.model.claims.append(Claim(salvage["seq"], salvage["sha256"], frozenset([before])))
        elif before != self._version:
            raise Violation(Breach.LOST, f"the restore of {seq} overwrote version {before} with no salvage")

    def _check_resume(self, recovery: Any) -> None:
        before = self._version
        self._adopt(recovery)
        if self._in_step and self._version != before:
            if self._doubted_restore is None:
                raise Violation(Breach.LOST, f"L1 had lost nothing, yet version {before} became {self._version}")
            self.model.recoveries.append(Recovered(self._doubted_restore, self._version, "an interrupted restore"))
        self._in_step, self._doubted_restore = True, None

    def _adopt(self, recovery: Any) -> None:
        """Goes on from whatever L1 now holds, which must be a whole version."""
        checkpoint, source = recovery["checkpoint"], recovery["source"]
        seq = checkpoint["seq"]
        if seq < self._latest:
            raise Violation(Breach.LOST, f"a recovery gave checkpoint {seq} after {self._latest} was acknowledged")
        if recovery["fence"] <= (self._fence or 0) or not recovery["verified"]:
            raise Violation(Breach.UNEXPECTED, f"with fence {self._fence}, a recovery answered {recovery}")
        self._latest, self._fence = seq, recovery["fence"]
        self.model.claims.append(Claim(seq, checkpoint["sha256"], None))
        if checkpoint["kind"] == "restore":
            self.model.set_aside.setdefault(seq, self.model.newest)
        self._state = self._memory.read()
        self._version = self.model.identify(self._state, f"L1, recovered from {source} at checkpoint {seq},")
        self.model.recoveries.append(Recovered(seq, self._version, source))
        self._report.count(Count.RECOVERIES)
        self._report.count(Count[f"FROM_{source.upper()}"])

    def _write(self) -> None:
        commands, state = mutate(self._random, self._state, self.model.newest + 1)
        self.model.add(self._version, state)
        self._memory.write(commands)
        self._state, self._version = state, self.model.newest
        self._report.count(Count.WRITES)

    def _work(self) -> None:
        for _ in range(self._random.randint(1, 4)):
            self._write()

    def _checkpoint_while_writing(self) -> None:
        self._checkpoint(writing=True)

    def _checkpoint(self, writing: bool = False) -> None:
        subtask, wipes = f"call-{len(self.model.windows)}", self._secondary_losses.mark
        window = [self._version]
        request = {"json": {"subtask": subtask, "fence": self._fence}, "headers": {"Idempotency-Key": subtask}}
        call = self._caller.submit(self.api.insist, "POST", f"{self.path}/checkpoints", ROLLED_BACK, **request)
        with suppress(Disconnected):
            while writing and not wait([call], 0.001 if len(window) < BURST else 0.05).done:
                self._write()
                window.append(self._version)
        wait([call])
        versions = self.model.windows[subtask] = frozenset(window) if self._memory.is_alive() else None
        try:
            checkpoint, retried = call.result()
        except Refused as refusal:
            return self._expect_restart("a checkpoint", refusal)
        self._acknowledge(checkpoint, versions)
        self.saved[checkpoint["seq"]] = wipes
        if retried:
            self._report.count(Count.RETRIED)
        if len(window) > 1:
            self._report.count(Count.CONTENDED)

    def _pause(self) -> None:
        try:
            agent, _ = self.api.insist("POST", f"{self.path}/pause", ROLLED_BACK, json={"fence": self._fence})
        except Refused as refusal:
            return self._expect_restart("a pause", refusal)
        self._acknowledge(agent["latest"], frozenset([self._version]) if self._memory.is_alive() else None)
        time.sleep(self._random.uniform(0, 0.4))
        self.resume()

    def _acknowledge(self, checkpoint: Any, versions: frozenset[int] | None) -> None:
        if checkpoint["seq"] <= self._latest:
            raise Violation(Breach.UNEXPECTED, f"checkpoint {checkpoint['seq']} came after {self._latest}")
        self._latest = checkpoint["seq"]
        self.model.claims.append(Claim(self._latest, checkpoint["sha256"], versions))
        self._report.count(Count.ACKNOWLEDGED)

    def _expect_restart(self, call: str, refusal: Refused) -> None:
        if self._memory.is_alive() or refusal.code not in ROLLED_BACK:
            raise Violation(Breach.UNEXPECTED, f"{call} was refused for no reason: {refusal}")
        raise Disconnected

    def _restore_any(self) -> None:
        self.restore(self._random.choice(list(self.saved)[-20:]), self._random.choice((None, "secondary", "postgres")))

    def _compact(self) -> None:
        self.api.post("/v1/compact", agent=self.name)
        self._report.count(Count.COMPACTIONS)

    def _use_old_fence(self) -> None:
        if self._fence is not None:
            with suppress(Refused):
                self.api.insist("POST", f"{self.path}/checkpoints", ("fenced",), json={"fence": self._fence - 1})
                raise Violation(Breach.UNEXPECTED, f"fence {self._fence - 1} was accepted after {self._fence}")
