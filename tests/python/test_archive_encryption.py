"""The archive of an encrypted deployment."""

from hashlib import sha256

import pytest

from tests.python.archive_rig import KINDS, Daemon, Directory, folder, large_object, memory

AGENT = "secret-agent"


@pytest.fixture
def keys(tmp_path):
    for name in ("one", "two"):
        (tmp_path / name).write_text(f"the-key-called-{name}\n")
    return [{"file": str(tmp_path / name)} for name in ("one", "two")]


def fill(daemon):
    """Checkpoint 1 is then in the archive alone, and a chunk of checkpoint 2 has moved there."""
    daemon.save(AGENT, 1, 2, 3, subtask="secret subtask")
    daemon.add_events("2020-01", 2)
    daemon.age(AGENT, 40, up_to=2)
    daemon.age(AGENT, 100, up_to=1)
    assert daemon.run("archive")["chunks_moved"] == 2
    assert daemon.run("compact")["checkpoints_dropped"] == 1


def assert_under(archive, key):
    """Compression could hide a plain file from a search, so each must also start as an encrypted one does."""
    large = [memory(step)["large"] for step in (1, 2, 3)]
    telltales = [b"secret", *(value[:32] for value in large), *(sha256(value).hexdigest().encode() for value in large)]
    for name in set(archive.names()) - {"deployment"}:
        content = archive.read(name)
        assert content.removeprefix(bytes(32)).startswith(b"\1\2" + bytes.fromhex(key)), name
        assert [telltale for telltale in telltales if telltale in name.encode() + content] == []


def assert_whole(daemon):
    daemon.run("archive")
    assert daemon.run("verify")["repaired"] == 0
    for seq in (3, 2, 1):
        daemon.assert_restores(AGENT, seq, seq=seq, **{"from": "archive"})


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_is_in_the_clear_and_a_rebuild_needs_the_key(shared_stack, kind, keys):
    with kind() as archive:
        with Daemon(shared_stack, archive, encryption={"keys": keys[:1]}) as lost:
            fill(lost)
            ((key,),), events = lost.sql("SELECT unnest(keys_in_use) FROM stillpoint.deployment"), lost.old_events()
        assert_under(archive, key)

        new = Daemon(shared_stack, archive, rebuild=True)
        try:
            with pytest.raises(RuntimeError, match=f"is encrypted with the key {key}. Add that key"):
                new.start()
            new.restart(encryption={"keys": keys[:1]})
            assert new.old_events() == events
            assert_whole(new)
        finally:
            new.close()


def test_a_rekey_leaves_nothing_under_an_earlier_key_or_none(shared_stack, keys):
    with Directory() as archive:
        with Daemon(shared_stack, archive) as daemon:
            fill(daemon)
            archive.write(large_object(AGENT, 4) + "#1", b"secret, and half written")
            archive.write(folder(AGENT) + "/head", b"rot")
            daemon.run("archive", repair=True)
            for encryption in ({"keys": keys[:1], "allow_plain": True}, {"keys": keys[::-1]}):
                daemon.restart(encryption=encryption)
                daemon.assert_restores(AGENT, 2, seq=2, **{"from": "postgres"})
                daemon.save(AGENT, 3)
                daemon.run("archive")
                assert_under(archive, daemon.run("rekey")["key"])
                assert daemon.run("verify")["repaired"] == 0
        with Daemon(shared_stack, archive, rebuild=True, encryption={"keys": keys[1:]}) as new:
            assert len(new.old_events()) == 2
            assert_whole(new)
