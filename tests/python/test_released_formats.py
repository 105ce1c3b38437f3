"""What a released Stillpoint stored still opens, whole.

Each folder of tests/fixtures is one released format, and is never changed: `pg_dump --inserts` of the database, the
secondary's snapshot with its TTLs removed, the history that the API gave, and the key if it is encrypted.
They were written by `fill` and a pause.
"""

import json
import random
import shutil
from pathlib import Path

import psycopg
import pytest

from harness import Stack

AGENT = "AAPL:financial"
KEY = f"L1:{AGENT}:working:"
FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("format-*"))


def fill(l1):
    """Every type, a branch, a chunked value, a compressed one and a key with its own TTL."""
    l1.mset({f"{KEY}note:{index}": index for index in range(140)})
    l1.set(KEY + "chunked", random.Random(1).randbytes(64) * 3000)
    l1.set(KEY.encode() + b"binary\xff", random.Random(2).randbytes(700))
    l1.rpush(KEY + "list", "a", "", "c")
    l1.sadd(KEY + "set", 1, "two")
    l1.hset(KEY + "hash", mapping={"b": 2, "a": "\0"})
    l1.zadd(KEY + "zset", {"low": float("-inf"), "tenth": 0.1})
    l1.xadd(KEY + "stream", {"f": "v"}, id="1-1")
    l1.set(KEY + "lock", 1, ex=600)


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_a_released_format_opens_from_both_stores(fixture, shared_stack):
    database = fixture.name.replace("-", "_")
    url = shared_stack.endpoints["postgres"].removesuffix("postgres") + database
    with psycopg.connect(shared_stack.endpoints["postgres"], autocommit=True) as postgres:
        postgres.execute(f"CREATE DATABASE {database}")
    with psycopg.connect(url, autocommit=True) as postgres:
        postgres.execute((fixture / "postgres.sql").read_text())
        postgres.execute("UPDATE stillpoint.checkpoints SET secondary_until = now() + interval '1 day'")
        postgres.execute("UPDATE stillpoint.agents SET due_at = NULL")
    keys = [{"file": str(key)} for key in fixture.glob("key")]
    stack = Stack(postgres={"url": url}, recovery={"auto_restore": False}, encryption={"keys": keys})
    stack.home("secondary").mkdir()
    shutil.copy(fixture / "secondary.rdb", stack.home("secondary") / "dump.rdb")
    with stack:
        history = json.loads((fixture / "history.json").read_text())
        now = stack.http.get(f"/v1/agents/{AGENT}/checkpoints").json()["items"]
        assert all(then.items() <= item.items() for then, item in zip(history, now, strict=True))
        assert stack.http.post("/v1/verify").json() == {"agents": 1, "checkpoints": 2, "repaired": 0, "errors": []}
        assert stack.http.get(f"/v1/agents/{AGENT}/events").json()["items"][-1]["reason"] == "a\0fixture"
        assert stack.post(AGENT, "resume")["source"] == "secondary"

        l1 = stack.redis()
        for store in ("secondary", "postgres"):
            l1.flushall()
            stack.post(AGENT, "restore", seq=1, **{"from": store})
            assert 500 < l1.ttl(KEY + "lock") <= 600
            assert stack.post(AGENT, "checkpoints")["sha256"] == history[-1]["sha256"]
        l1.delete(*l1.keys(KEY + "*"))
        fill(l1)
        l1.delete(KEY + "stream")
        assert stack.http.get(f"/v1/agents/{AGENT}/diff?from=1").json()["changed"] == []
