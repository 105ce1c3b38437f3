"""Reading and making LangGraph's configs."""

from typing import Any, cast

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import CheckpointMetadata, get_checkpoint_metadata


def thread_of(config: RunnableConfig) -> object:
    return config["configurable"]["thread_id"]


def namespace_of(config: RunnableConfig) -> str:
    return config["configurable"].get("checkpoint_ns") or ""


def config_of(thread_id: object, namespace: str, id: str) -> RunnableConfig:
    return {"configurable": {"thread_id": thread_id, "checkpoint_ns": namespace, "checkpoint_id": id}}


def merged_metadata(config: RunnableConfig, metadata: CheckpointMetadata) -> CheckpointMetadata:
    """LangGraph's own merge, with the NULs put back that it strips for PostgreSQL's sake."""
    given: dict[str, Any] = {**config.get("configurable", {}), **(config.get("metadata") or {}), **metadata}
    merged = {
        key: given[key] if isinstance(given[key], str) else value
        for key, value in get_checkpoint_metadata(config, metadata).items()
    }
    return cast(CheckpointMetadata, merged)
