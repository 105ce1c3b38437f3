"""Once the faults are over: compare all that the daemon holds with what each agent wrote and was told."""

from base64 import b64decode
from collections.abc import Iterator
from itertools import pairwise
from random import Random
from typing import Any

from soak.agent import Agent
from soak.api import Api, Refused, Unknown
from soak.memory import Disconnected
from soak.model import Model
from soak.report import Breach, Count, Report, Violation
from soak.state import State, Value

RESTORES_PER_STORE = 2
ATTEMPTS = 5


def restore_sample(agent: Agent, random: Random) -> None:
    """The secondary must have been refilled, so a wipe no longer excuses it."""
    for store in ("secondary", "postgres"):
        for seq in random.choices(list(agent.saved), k=RESTORES_PER_STORE):
            for _ in range(ATTEMPTS):
                try:
                    agent.restore(seq, store, excuse_wipes=False)
                    break
                except (Unknown, Disconnected):
                    agent.resume()
            else:
                raise Violation(Breach.UNEXPECTED, f"checkpoint {seq} could not be restored from {store}")


def expect_no_errors(api: Api, route: str) -> None:
    """A busy machine can miss the short timeouts with no fault at all, so only an error that stays counts."""
    for _ in range(ATTEMPTS):
        if not (errors := api.post(route)["errors"]):
            return
        if any(" is unavailable: " not in error for error in errors):
            break
    raise Violation(Breach.UNEXPECTED, f"{route} reported {errors[:3]}")


def check_history(agent: Agent, report: Report) -> Iterator[Violation]:
    history = _history(agent)
    if any(older["seq"] >= newer["seq"] for older, newer in pairwise(history)):
        yield Violation(Breach.UNEXPECTED, "the history's seqs do not rise")
    checkpoints = {checkpoint["seq"]: checkpoint for checkpoint in history}
    claimed = {claim.seq for claim in agent.model.claims}
    for seq in sorted(claimed - checkpoints.keys()):
        yield Violation(Breach.LOST, f"checkpoint {seq} was acknowledged, and is not in the history")

    versions = {}
    for seq, checkpoint in checkpoints.items():
        # A salvage that no answer named may hold what a crash left of a restore.
        if checkpoint["kind"] != "salvage" or seq in claimed:
            try:
                versions[seq] = agent.model.identify(_read(agent, seq), f"checkpoint {seq}")
                report.count(Count.COMPARED)
            except Violation as violation:
                yield violation
    yield from _check_claims(agent.model, checkpoints, versions)
    yield from _check_lineage(agent.model, checkpoints, versions)
    yield from _check_recoveries(agent.model, versions)


def _check_claims(model: Model, checkpoints: dict[int, Any], versions: dict[int, int]) -> Iterator[Violation]:
    for claim in model.claims:
        if (version := versions.get(claim.seq)) is None:
            continue
        if checkpoints[claim.seq]["sha256"] != claim.sha256:
            yield Violation(Breach.WRONG_BYTES, f"checkpoint {claim.seq} is not the one that was acknowledged")
        if claim.versions is not None and version not in claim.versions:
            yield Violation(Breach.LOST, f"checkpoint {claim.seq} holds version {version}, not {set(claim.versions)}")
    pairs = {(version, checkpoints[seq]["sha256"]) for seq, version in versions.items()}
    if not len(pairs) == len(set(versions.values())) == len({sha256 for _, sha256 in pairs}):
        yield Violation(Breach.UNEXPECTED, "digests and versions do not match one to one")


def _check_lineage(model: Model, checkpoints: dict[int, Any], versions: dict[int, int]) -> Iterator[Violation]:
    """Acknowledged or not, each checkpoint builds on the one before, unless a restore appended it."""
    calls = set()
    for previous, seq in pairwise([0, *(seq for seq in checkpoints if checkpoints[seq]["kind"] != "salvage")]):
        kind, subtask, version = checkpoints[seq]["kind"], checkpoints[seq]["subtask"], versions.get(seq)
        if version is None or kind == "restore":
            continue
        if previous in versions and not model.follows(version, previous, versions[previous]):
            yield Violation(Breach.LOST, f"checkpoint {seq}, version {version}, does not build on {previous}")
        if kind == "manual":
            if subtask in calls or subtask not in model.windows:
                yield Violation(Breach.UNEXPECTED, f"checkpoint {seq} has no call of its own: {subtask}")
            elif (window := model.windows[subtask]) is not None and version not in window:
                yield Violation(Breach.TORN, f"checkpoint {seq} holds version {version}, from outside its call")
            calls.add(subtask)


def _check_recoveries(model: Model, versions: dict[int, int]) -> Iterator[Violation]:
    for recovery in model.recoveries:
        saved = versions.get(recovery.seq)
        if saved is None or saved == recovery.version:
            continue
        if recovery.source != "l1" or not model.follows(recovery.version, recovery.seq, saved):
            yield Violation(Breach.WRONG_BYTES, f"{recovery}, but that checkpoint holds version {saved}")


def _history(agent: Agent) -> list[Any]:
    """Oldest first."""
    page = agent.api.get(f"{agent.path}/checkpoints")
    history = page["items"]
    while page["next"]:
        page = agent.api.get(f"{agent.path}/checkpoints", cursor=page["next"])
        history += page["items"]
    return list(reversed(history))


def _read(agent: Agent, seq: int) -> State:
    body = {"seq": seq, "prefix": "", "encoding": "base64"}
    try:
        answer, _ = agent.api.insist("POST", f"{agent.path}/read", ("corrupt", "not_found"), json=body)
    except Refused as refusal:
        raise Violation(Breach.LOST, f"checkpoint {seq} cannot be read: {refusal}") from refusal
    return {b64decode(item["key"]): _value(item["type"], item["value"]) for item in answer["items"]}


def _value(type: str, value: Any) -> Value:
    if type == "hash":
        return Value.of(type, ((b64decode(field), b64decode(data)) for field, data in value))
    if type == "zset":
        return Value.of(type, ((b64decode(member), score) for member, score in value))
    return Value.of(type, map(b64decode, [value] if isinstance(value, str) else value))
