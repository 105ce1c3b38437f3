"""The command line: `python -m soak --help`."""

import argparse
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from random import Random, SystemRandom

import soak
from soak.cluster import ClusterRig
from soak.faults import schedule
from soak.report import Breach, Report, Violation
from soak.round import Round
from soak.single import SingleRig

# Each round starts afresh. Refilling a wiped secondary takes as long as the history, and would crowd out the faults.
FAULTS_PER_ROUND = 4 * len(SingleRig.FAULTS)
AUDIT_SECONDS = 90


class Stopped(BaseException):
    """Not an `Exception`, so that nothing on the way takes it for a finding."""


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m soak", description=soak.__doc__)
    add = parser.add_argument
    add("--seed", type=int, default=SystemRandom().randrange(10**6), help="fixes the faults, but not thread timing")
    add("--cluster", action="store_true", help="two daemons on one deployment, over a Redis Cluster with replicas")
    kinds = f"{len(SingleRig.FAULTS)} cover every kind, or {len(ClusterRig.FAULTS)} with --cluster"
    add("--faults", type=positive, default=1000, help=f"{kinds} (default: %(default)s)")
    add("--agents", type=positive, default=8, help="shared between the two daemons (default: %(default)s)")
    add("--seconds", type=positive, default=1800, help="a hard bound; faults end in time to audit (default: 1800)")
    return parser.parse_args()


def run(options: argparse.Namespace, report: Report) -> None:
    deadline = time.monotonic() + options.seconds - min(AUDIT_SECONDS, options.seconds / 2)
    rig = ClusterRig if options.cluster else SingleRig
    faults = schedule(rig.FAULTS, Random(options.seed))
    while (done := report.faults.total()) < options.faults and time.monotonic() < deadline and not report.violations:
        print(f"Seed {options.seed}: {done} of {options.faults} faults", file=sys.stderr)
        with ExitStack() as cleanup:
            current, finished = Round(rig, f"{options.seed}/{done}", options.agents, report, cleanup), False
            try:
                current.run(list(islice(faults, min(FAULTS_PER_ROUND, options.faults - done))), deadline)
                current.audit()
                finished = True
            finally:
                if report.violations or not finished:
                    folder = Path(tempfile.mkdtemp(prefix=f"stillpoint-soak-{options.seed}-"))
                    current.keep_logs(folder)
                    print(f"The logs are in {folder}", file=sys.stderr)


def stop(number: int, _: object) -> None:
    signal.alarm(0)
    raise Stopped("`--seconds` ran out" if number == signal.SIGALRM else "it was interrupted")


def main() -> int:
    options, report, started = parse(), Report(), time.monotonic()
    for number in (signal.SIGALRM, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    signal.alarm(options.seconds)
    try:
        run(options, report)
    except Stopped as cause:
        report.violated("the run", Violation(Breach.UNEXPECTED, f"{cause} before the audit had finished"))
    signal.alarm(0)
    print(report.markdown(options.seed, options.agents, time.monotonic() - started))
    return 1 if report.violations else 0


if __name__ == "__main__":
    sys.exit(main())
