"""A deleted thread stays deleted, whatever was under way."""

import asyncio

import pytest
from langgraph.graph import START, StateGraph
from langgraph.types import interrupt

from clients.python.tests.graphs import Delta, Plain, graph, put, thread, values
from stillpoint_client import Client, WrongState
from stillpoint_client.langgraph import StillpointSaver, _threads

each_durability = pytest.mark.parametrize("durability", ["sync", "async", "exit"])

MEANWHILE = {
    "nothing": lambda saver: None,
    "get_tuple": lambda saver: saver.get_tuple(thread("t")),
    "list": lambda saver: list(saver.list(thread("t"))),
    "prune": lambda saver: saver.prune(["t"]),
    "eviction": lambda saver: saver.get_tuple(thread("another")),
}


@pytest.fixture(autouse=True)
def one_cached_thread(monkeypatch):
    monkeypatch.setattr(_threads, "_MAX_COPIES", 1)


def assert_purged(shared_stack, saver, thread_id="t"):
    assert list(saver.list(thread(thread_id))) == []
    with Client(shared_stack.url) as client:
        assert client.agent(saver.agent_id(thread_id)).info().state == "purged"


@each_durability
@pytest.mark.parametrize("meanwhile", MEANWHILE)
@pytest.mark.parametrize("deleted_by", ["saver", "other"])
def test_a_run_whose_thread_is_deleted_fails(request, shared_stack, saver, deleted_by, meanwhile, durability):
    def node(_):
        deleter.delete_thread("t")
        MEANWHILE[meanwhile](saver)
        return {"items": ["late"]}

    deleter = request.getfixturevalue(deleted_by)
    graph(saver).invoke({"items": ["secret"]}, thread("t"))
    with pytest.raises(WrongState, match="purged"):
        graph(saver, node=node).invoke({"items": ["b"]}, thread("t"), durability=durability)
    assert_purged(shared_stack, saver)


@each_durability
@pytest.mark.parametrize("deleted_before", [False, True])
async def test_a_first_run_fails_even_if_it_had_stored_nothing(shared_stack, saver, other, durability, deleted_before):
    async def node(_):
        await other.adelete_thread("t")
        await saver.aget_tuple(thread("t"))
        return {"items": ["late"]}

    if deleted_before:
        other.delete_thread("t")
    with pytest.raises(WrongState, match="purged"):
        await graph(saver, node=node).ainvoke({"items": ["secret"]}, thread("t"), durability=durability)
    await asyncio.to_thread(assert_purged, shared_stack, saver)


@each_durability
@pytest.mark.parametrize("thread_id", ["t", 7])
def test_a_subgraph_that_starts_after_the_deletion_stores_nothing(shared_stack, saver, durability, thread_id):
    def node(state):
        saver.delete_thread(thread_id)
        return graph(None).invoke(state)

    with pytest.raises(WrongState, match="purged"):
        graph(saver, node=node).invoke({"items": ["secret"]}, thread(thread_id), durability=durability)
    assert_purged(shared_stack, saver, thread_id)


def test_a_run_that_ends_at_an_interrupt_is_told_of_an_operators_purge(shared_stack, saver):
    def node(state):
        with Client(shared_stack.url) as client:
            client.agent(saver.agent_id("t")).purge()
        saver.get_tuple(thread("t"))
        interrupt(state)

    with pytest.raises(WrongState, match="purged"):
        graph(saver, node=node).invoke({"items": ["secret"]}, thread("t"), durability="sync")
    assert_purged(shared_stack, saver)


@each_durability
@pytest.mark.parametrize("started_by", ["saver", "other"])
def test_an_old_run_adds_nothing_to_a_new_one_on_the_same_id(request, saver, other, started_by, durability):
    def node(_):
        saver.delete_thread("t")
        graph(starter).invoke({"items": ["new"]}, thread("t"))
        history.extend(starter.list(thread("t")))
        return {"items": ["late"]}

    starter = request.getfixturevalue(started_by)
    history = []
    with pytest.raises(WrongState, match="purged"):
        graph(saver, node=node).invoke({"items": ["secret"]}, thread("t"), durability=durability)
    assert list(other.list(thread("t"))) == history
    assert values(other, thread("t"))["items"] == ["new", 1]


@each_durability
@pytest.mark.parametrize("state", [Plain, Delta])
def test_a_new_run_with_a_subgraph_starts_a_deleted_thread_afresh(saver, other, state, durability):
    nested = StateGraph(state).add_node("inner", graph(None, state)).add_edge(START, "inner").compile(saver)
    config = thread("t")
    first = nested.invoke({"items": ["a"]}, config, durability=durability)
    other.delete_thread("t")
    assert nested.invoke({"items": ["a"]}, config, durability=durability) == first
    assert nested.get_state(config).values == first
    assert config == thread("t")


@pytest.mark.parametrize("started_again", [False, True])
@pytest.mark.parametrize("written_by", ["saver", "other"])
def test_a_direct_write_cannot_go_on_from_a_deleted_checkpoint(request, saver, written_by, started_again):
    writer = request.getfixturevalue(written_by)
    config = put(saver, thread("t"), value="secret")
    saver.delete_thread("t")
    if started_again:
        put(saver, thread("t"), value="new")
    history = list(writer.list(thread("t")))
    with pytest.raises(WrongState, match="purged"):
        put(writer, config, value="late")
    with pytest.raises(WrongState, match="purged"):
        writer.put_writes(config, [("value", "late")], "task")
    assert list(saver.list(thread("t"))) == history


def test_a_direct_write_goes_on_from_what_another_saver_stored_after_a_deletion(saver, other):
    saver.delete_thread("t")
    config = put(other, put(saver, thread("t"), value=1), value=2)
    assert values(other, put(saver, config, value=3)) == {"value": 3}


def test_a_copy_does_not_bring_back_a_target_that_is_deleted_under_it(shared_stack, relay, name, other):
    put(other, thread("source"), value="secret")
    relay.before("/checkpoints", lambda: other.delete_thread("t"))
    with StillpointSaver(relay.url, prefix=f"{name}:") as saver, pytest.raises(WrongState, match="purged"):
        saver.copy_thread("source", "t")
    assert_purged(shared_stack, other)
