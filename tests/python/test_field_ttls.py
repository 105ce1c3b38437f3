"""The TTLs of hashes' fields, on a server that has them and denies some commands."""

from contextlib import contextmanager

from harness import Stack
from harness.other_servers import REDIS

KEY = "L1:a:working:hash"


@contextmanager
def denying(command):
    with Stack(redis={"binary": str(REDIS["redis 8"])}) as stack:
        l1 = stack.redis()
        l1.hset(KEY, mapping={"kept": 1, "timed": 2})
        l1.hexpire(KEY, 600, "timed")
        stack.kill_daemon()
        l1.execute_command("ACL", "SETUSER", "default", f"-{command}")
        stack.start()
        yield stack


def test_they_are_kept_where_the_list_of_commands_is_denied():
    with denying("command") as stack:
        stack.post("a", "checkpoints")
        stack.redis().delete(KEY)
        stack.post("a", "restore")
        kept, timed = stack.redis().httl(KEY, "kept", "timed")
        assert kept == -1 and 500 < timed <= 600


def test_a_checkpoint_fails_rather_than_drop_those_that_it_may_not_read():
    with denying("hpexpiretime") as stack:
        stack.expect("hpexpiretime")
        refusal = stack.http.post("/v1/agents/a/checkpoints")
        assert refusal.status_code == 503 and "hpexpiretime" in refusal.json()["detail"]
