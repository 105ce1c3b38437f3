"""What a Redis Cluster and primaries behind Sentinel have in common."""

from abc import ABC, abstractmethod
from contextlib import ExitStack
from typing import Self

from harness.redis_server import RedisServer


class Replicated(ABC):
    """Use it in a `with` block, which always stops it. No primary is replaced unasked, however busy the machine."""

    def __init__(self) -> None:
        self.nodes: list[RedisServer] = []
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        try:
            self._start()
            self.settle()
        except BaseException:
            self._cleanup.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def primary(self, key: str) -> RedisServer:
        """The server that holds `key`."""

    @abstractmethod
    def replica(self, primary: RedisServer) -> RedisServer: ...

    @abstractmethod
    def hand_over(self, primary: RedisServer) -> None:
        """Replaces a primary that is up, the way an operator would."""

    @abstractmethod
    def elect(self, primary: RedisServer) -> None:
        """Lets the others notice that a primary is silent, and waits until they have replaced it."""

    @abstractmethod
    def depose(self, primary: RedisServer) -> None:
        """Promotes the replica at once, whatever it lacks, and whether or not its primary is up."""

    @abstractmethod
    def settle(self) -> None:
        """Restarts what was killed, and waits until all agree on their roles and each replica has caught up."""
