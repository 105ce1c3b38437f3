"""A short soak, and proof that its checks can fail."""

import math
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import psycopg
import pytest

from soak.cluster import ClusterRig
from soak.cluster_faults import HAND_OVER, LAGGING, MIGRATION
from soak.faults import FREEZE, KILL, LOST_TAIL, WIPE, Fault
from soak.model import Model
from soak.proxy import Cut
from soak.report import Breach, Count, Report, Violation
from soak.round import Round
from soak.single import SingleRig
from soak.state import VERSION_KEY, Value

EACH_KIND = [
    Fault(KILL, "daemon"),
    Fault(LOST_TAIL, "l1"),
    Fault(FREEZE, "l2"),
    Fault(WIPE, "secondary"),
    Fault(KILL, "postgres"),
    Fault(WIPE, "l1"),
    Fault(Cut.LOST_REPLY, "postgres", attached=True),
    Fault(Cut.RESET, "l1", attached=True),
    Fault(Cut.BLACK_HOLE, "secondary", attached=True),
    Fault(Cut.STALL, "l1", attached=True),
    Fault(Cut.LATE_REQUEST, "postgres", attached=True),
    Fault(KILL, "daemon", attached=True),
]
ON_A_CLUSTER = [
    Fault(MIGRATION, "l1"),
    Fault(HAND_OVER, "secondary"),
    Fault(LAGGING, "l1"),
    Fault(FREEZE, "daemon", attached=True),
    Fault(KILL, "daemon", attached=True),
]


@pytest.fixture
def report():
    return Report()


@pytest.fixture
def soak(report):
    with ExitStack() as cleanup:
        yield Round(SingleRig, "ci", 4, report, cleanup)


def state(version, **strings):
    pairs = {VERSION_KEY: b"%d" % version, **{key.encode(): data for key, data in strings.items()}}
    return {key: Value.of("string", [data]) for key, data in pairs.items()}


def test_each_kind_of_fault_loses_nothing(soak, report):
    soak.run(EACH_KIND, math.inf)
    soak.audit()
    assert not report.violations
    assert {kind for kind, _ in report.faults} == {fault.kind for fault in SingleRig.FAULTS}
    assert all(report.counts[what] for what in (Count.COMPARED, Count.FROM_SECONDARY, Count.FROM_POSTGRES))


def test_two_daemons_over_a_cluster_lose_nothing(report):
    with ExitStack() as cleanup:
        soak = Round(ClusterRig, "ci", 4, report, cleanup)
        soak.run(ON_A_CLUSTER, math.inf)
        soak.audit()
    assert not report.violations
    assert report.faults.total() == len(ON_A_CLUSTER)
    assert all(report.counts[what] for what in (Count.COMPARED, Count.FROM_SECONDARY, Count.FROM_POSTGRES))


def test_a_deleted_checkpoint_and_a_changed_byte_are_both_found(soak, report):
    soak.run([], math.inf)
    stack = soak.rig.supervised
    stack.post("AAPL", "checkpoints")
    with psycopg.connect(stack.endpoints["postgres"]) as postgres:
        postgres.execute(
            "DELETE FROM stillpoint.checkpoints WHERE seq = 1"
            " AND agent = (SELECT no FROM stillpoint.agents WHERE id = 'AAPL')"
        )
    stack.redis().set("L1:AAPL:financial:working:key:0", b"never written")
    soak.audit()
    lost = "supervised AAPL: checkpoint 1 was acknowledged, and is not in the history"
    assert (Breach.LOST, lost) in report.violations
    assert Breach.WRONG_BYTES in {breach for breach, _ in report.violations}
    assert "FAILED" in report.markdown(seed=0, agents=4, seconds=0)


def test_a_mix_of_two_versions_counts_as_torn():
    model = Model()
    model.add(0, state(1, a=b"old", b=b"old"))
    model.add(1, state(2, a=b"new", b=b"new"))
    assert model.identify(state(2, a=b"new", b=b"new"), "it") == 2
    for torn in (state(2, a=b"new", b=b"old"), state(2, a=b"new"), {}):
        with pytest.raises(Violation) as caught:
            model.identify(torn, "it")
        assert caught.value.breach is Breach.TORN


def test_work_that_a_restore_put_aside_may_not_come_back():
    model = Model(set_aside={7: 2})
    for version, parent in enumerate((0, 1, 1), start=1):
        model.add(parent, state(version))
    assert [model.follows(version, seq=7, saved=1) for version in (1, 2, 3)] == [True, False, True]
    assert not model.follows(3, seq=5, saved=2)


def test_the_command_prints_a_summary():
    command = [sys.executable, "-m", "soak", "--seed", "1", "--faults", "1", "--agents", "1"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Seed 1, 1 agents, 1 faults" in done.stdout
    assert "| **Lost** | 0 |" in done.stdout
