"""A call that took effect, but whose answer was lost or became a 503, is not applied again by its retry."""

import pytest

from clients.python.tests.graphs import put, thread, values
from stillpoint_client import Client, Fenced, StillpointError
from stillpoint_client.langgraph import StillpointSaver

each_fate = pytest.mark.parametrize("fate", ["lost", "503"])


@pytest.fixture
def direct(shared_stack, name):
    """The agent, with two checkpoints, as another runtime reaches it."""
    with Client(shared_stack.url) as client:
        agent = client.agent(name)
        agent.checkpoint(write={"key": b"first"})
        agent.checkpoint(write={"key": b"second"})
        yield agent


@pytest.fixture
def agent(connect, relay, direct):
    return connect(relay.url).agent(direct.id)


@each_fate
def test_a_checkpoint_is_taken_once(agent, relay, direct, fate):
    relay.spoil("/checkpoints", fate)
    saved = agent.checkpoint(write={"key": b"third"})
    assert list(direct.history())[:-2] == [saved]


@each_fate
def test_a_fork_is_made_once_and_reported_as_made(agent, relay, name, fate):
    relay.spoil("/fork", fate)
    forked = agent.fork(f"{name}:fork").checkpoint
    assert (forked.agent, forked.kind) == (f"{name}:fork", "fork")


@each_fate
@pytest.mark.parametrize("has_fence", [False, True])
def test_a_restore_is_made_once(agent, relay, direct, fate, has_fence):
    if has_fence:
        agent.heartbeat()
    relay.spoil("/restore", fate)
    assert agent.restore(1).fence == direct.info().fence == direct.fence + 1
    assert [saved.kind for saved in direct.history()] == ["restore", "salvage", "manual", "manual"]


@each_fate
@pytest.mark.parametrize("seq", [None, 1])
def test_a_resume_is_made_once(agent, relay, direct, fate, seq):
    relay.spoil("/resume", fate)
    assert agent.resume(seq=seq).fence == direct.info().fence == direct.fence + 1


@each_fate
def test_an_extension_is_reported_as_made_only_by_the_call_that_made_it(agent, relay, direct, fate):
    direct.pause()
    relay.spoil("/extend", fate)
    assert agent.extend().extended
    relay.spoil("/extend", fate)
    with pytest.raises(StillpointError, match="already_extended"):
        agent.extend()


@pytest.mark.parametrize("call", ["pause", "restore", "resume"])
def test_a_retry_leaves_alone_a_runtime_that_has_taken_over_since(agent, relay, direct, call):
    def take_over():
        direct.resume()
        direct.checkpoint(write={"key": b"newer"})

    relay.spoil(f"/{call}", "503", meanwhile=take_over)
    with pytest.raises(Fenced):
        getattr(agent, call)(**({} if call == "pause" else {"seq": 1}))
    assert direct.checkpoint().sha256 == direct.checkpoint(write={"key": b"newer"}).sha256


def test_a_retried_purge_leaves_alone_a_new_agent_with_that_id(agent, relay, direct, shared_stack, name):
    relay.spoil(name, "lost", meanwhile=lambda: shared_stack.post(name, "checkpoints", write={"new": ""}))
    with pytest.raises(Fenced):
        agent.purge()
    assert direct.read(prefix="") == {"new": b""}


def test_a_handle_with_no_fence_is_not_refused_for_a_resume_that_came_first(agent, relay, direct):
    relay.before("/pause", direct.resume)
    assert agent.pause().state == "paused"


def test_a_retried_deletion_leaves_alone_a_new_thread_with_that_id(relay, other, name):
    put(other, thread("t"), value="old")
    relay.spoil("t", "lost", meanwhile=lambda: put(other, thread("t"), value="new"))
    with StillpointSaver(relay.url, prefix=f"{name}:") as saver:
        saver.delete_thread("t")
    assert values(other, thread("t")) == {"value": "new"}
