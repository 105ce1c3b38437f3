"""A client for Stillpoint. The LangGraph saver is in `stillpoint_client.langgraph`."""

from ._async_client import AsyncAgent, AsyncClient
from ._client import Agent, Client
from ._errors import (
    Corrupt,
    EmptyState,
    Fenced,
    InvalidRequest,
    NeedsResume,
    NotFound,
    StillpointError,
    TooLarge,
    Unavailable,
    WrongState,
)
from ._session import AsyncSession, Session
from ._types import AgentInfo, CacheEntry, Checkpoint, Diff, Event, Recovery, State

__all__ = [
    "Agent",
    "AgentInfo",
    "AsyncAgent",
    "AsyncClient",
    "AsyncSession",
    "CacheEntry",
    "Checkpoint",
    "Client",
    "Corrupt",
    "Diff",
    "EmptyState",
    "Event",
    "Fenced",
    "InvalidRequest",
    "NeedsResume",
    "NotFound",
    "Recovery",
    "Session",
    "State",
    "StillpointError",
    "TooLarge",
    "Unavailable",
    "WrongState",
]
