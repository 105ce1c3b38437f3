"""Small graphs and direct calls for the saver's tests."""

import operator
from typing import Annotated, TypedDict

from langgraph.channels.delta import DeltaChannel
from langgraph.checkpoint.base import empty_checkpoint
from langgraph.graph import START, StateGraph

from stillpoint_client import Client


def extend(items, batches):
    return [*items, *(item for batch in batches for item in batch)]


class Plain(TypedDict):
    items: Annotated[list, operator.add]


class Delta(TypedDict):
    items: Annotated[list, DeltaChannel(extend, snapshot_frequency=5)]


def graph(saver, state=Plain, node=lambda state: {"items": [len(state["items"])]}):
    return StateGraph(state).add_node("node", node).add_edge(START, "node").compile(checkpointer=saver)


def thread(id, **more):
    return {"configurable": {"thread_id": id, **more}}


def put(saver, config, metadata=None, **values):
    versions = dict.fromkeys(values, 1)
    checkpoint = {**empty_checkpoint(), "channel_values": values, "channel_versions": versions}
    return saver.put(config, checkpoint, metadata or {}, versions)


def values(saver, config):
    return saver.get_tuple(config).checkpoint["channel_values"]


def stored_bytes(url, saver, thread_id):
    with Client(url) as client:
        return client.agent(saver.agent_id(thread_id)).info().latest.bytes
