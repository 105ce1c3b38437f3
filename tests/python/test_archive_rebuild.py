"""Getting a deployment back from its archive, and the archives that a daemon refuses to start with."""

from urllib.parse import urlsplit

import pytest

from tests.python.archive_rig import (
    JUMP,
    KINDS,
    SECRET,
    Bucket,
    Daemon,
    Directory,
    folder,
    large_object,
    link,
    memory,
)


def refusal(daemon):
    with pytest.raises(RuntimeError, match="did not start") as raised:
        daemon.start()
    return str(raised.value)


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_deployment_is_rebuilt_from_the_archive_alone(shared_stack, kind):
    with kind() as archive:
        with Daemon(shared_stack, archive) as lost:
            lost.save("active", 1, 2, subtask="plan", metadata={"step": [1]})
            for agent in ("paused", "completed", "purged"):
                lost.save(agent, 3)
            lost.age("active", 40, up_to=1)
            lost.add_events("2020-01", 3)
            assert lost.run("archive")["chunks_moved"] == 1
            lost.http.put("/v1/agents/active/checkpoints/1/pin").raise_for_status()
            lost.post("paused", "pause", reason="a review", by="me")
            lost.post("completed", "complete")
            lost.http.delete("/v1/agents/purged").raise_for_status()
            lost.run("archive")
            history, events = lost.get("active", "/checkpoints")["items"], lost.old_events()
            deployment, unarchived = lost.status()["deployment"], lost.save("active", 4)["seq"]
            fence = lost.get("active")["fence"]

        new = Daemon(shared_stack, archive)
        try:
            files = archive.names()
            message = refusal(new)
            assert "belongs to another deployment" in message and "stillpoint up --rebuild" in message
            assert archive.names() == files
            new.rebuild = True
            new.start()

            assert new.status()["deployment"] == deployment and new.old_events() == events
            states = {agent["agent"]: agent["state"] for agent in new.http.get("/v1/agents").json()["items"]}
            assert states == {state: state for state in ("active", "paused", "completed")}
            assert new.get("paused")["pause"].items() >= {"reason": "a review", "by": "me"}.items()
            rebuilt = new.get("active", "/checkpoints")["items"]
            assert [{**item, "stores": None} for item in rebuilt] == [{**item, "stores": None} for item in history]
            assert [item["pinned"] for item in rebuilt] == [False, True]
            for agent, step in (("active", 2), ("paused", 3)):
                assert new.post(agent, "resume")["fence"] > fence + JUMP
                assert new.keys(agent) == memory(step)
            assert new.save("active", 5)["seq"] > max(JUMP, unarchived)
            assert new.run("archive")["events"] == 0
            assert new.run("verify")["repaired"] == 0
            assert new.run("reconcile", rebuild=True)["rebuilt"] == 0 and new.old_events() == events
        finally:
            new.close()


def test_a_rebuild_takes_all_that_is_sound_from_a_damaged_archive(shared_stack):
    with Directory() as archive:
        with Daemon(shared_stack, archive) as lost:
            for agent in ("whole", "headless", "gap", "rotten"):
                lost.save(agent, 1, 2, 3)
            lost.save("cut", 1)
            lost.run("archive")
            lost.save("cut", 2)
            lost.die_at("archive.linked", "/v1/archive")
        archive.delete(folder("headless") + "/head")
        archive.delete(link("gap", 2))
        archive.write(large_object("rotten", 3), b"rot")

        # Every checkpoint is too old for PostgreSQL to keep, but an agent's latest.
        retention = {"min_age": "1ms", "max_age": "1ms", "compact": "off"}
        with Daemon(shared_stack, archive, rebuild=True, retention=retention) as new:
            new.expect("cannot rebuild gap: .* record 2 is missing", "cannot rebuild rotten: checkpoint 3 is lost")
            assert "record 2 is missing" in new.log() and "rotten: checkpoint 3 is lost" in new.log()
            latest = {"whole": 3, "headless": 3, "gap": 3, "rotten": 2, "cut": 2}
            assert {agent: new.get(agent)["latest"]["seq"] for agent in latest} == latest
            # With no head, nothing says which are pinned.
            assert (new.seqs("whole"), new.seqs("headless")) == ([3], [1, 2, 3])
            for agent in latest:
                new.assert_restores(agent, 1, seq=1)
            new.run("archive", agent="cut")
            new.run("verify", agent="cut")


def test_a_postgres_that_is_older_than_the_archive_changes_nothing_until_it_is_rebuilt(shared_stack):
    with Directory() as archive:
        with Daemon(shared_stack, archive) as lost:
            lost.save("a", 1)
            lost.run("archive")
            lost.kill_daemon()
            # As in a backup of any real age. The new daemon would otherwise wait for `timeouts.takeover`.
            lost.sql("UPDATE stillpoint.daemons SET expires_at = now()")
            url = urlsplit(lost.settings["postgres"]["url"])
            backup = url._replace(path=url.path + "_backup")
            lost.sql(f"CREATE DATABASE {backup.path[1:]} TEMPLATE {url.path[1:]}")
            lost.start()
            lost.save("a", 2)
            lost.save("b", 3)
            lost.run("archive")
        files = {name: archive.read(name) for name in archive.names()}

        with Daemon(shared_stack, archive, postgres={"url": backup.geturl()}) as new:
            new.expect("PostgreSQL is empty or older than the secondary")
            assert not new.status()["ready"]
            calls = [new.http.post(f"/v1/{route}") for route in ("agents/a/checkpoints", "archive", "reconcile")]
            assert {call.json()["code"] for call in [*calls, new.http.delete("/v1/agents/a")]} == {"postgres_behind"}
            assert {name: archive.read(name) for name in archive.names()} == files
            state = new.get("a", "/state", key="step")
            assert (state["source"], state["seq"], state["values"]) == ("archive", 2, {"step": "secret value 2"})

            assert new.run("reconcile", rebuild=True)["rebuilt"] == 2
            new.assert_restores("a", 2)
            new.assert_restores("b", 3)
            new.save("a", 4)
            new.run("archive")
            new.run("verify")


def test_a_daemon_refuses_an_archive_that_it_cannot_use_and_says_why(shared_stack):
    with Bucket() as archive:
        daemon = Daemon(shared_stack, archive)
        usable = daemon.settings["archive"]
        try:
            daemon.settings["archive"] = {name: value for name, value in usable.items() if "key" not in name}
            assert "needs archive.access_key_id" in refusal(daemon)
            daemon.settings["archive"] = {**usable, "url": "s3://no-such-bucket"}
            message = refusal(daemon)
            assert "NoSuchBucket" in message and SECRET not in message
            daemon.settings["archive"] = usable
            archive.write("deployment", b"someone 0 format-2")
            assert "Upgrade Stillpoint" in refusal(daemon)

            archive.delete("deployment")
            daemon.start()
            daemon.kill_daemon()
            archive.write("deployment", b"someone 0 format-1")
            daemon.rebuild = True
            assert "belongs to another deployment" in refusal(daemon)
        finally:
            daemon.close()


def test_a_rebuild_from_an_empty_place_is_refused_and_claims_nothing(shared_stack):
    with Directory() as archive:
        with pytest.raises(RuntimeError, match="nothing to rebuild from"), Daemon(shared_stack, archive, rebuild=True):
            pass
        assert archive.names() == []
