"""The threads under one prefix, and the copies kept of those that were used last."""

import threading
from collections.abc import Iterator, Sequence

from .. import _calls
from .._transport import Transport
from . import _names
from ._control import Control
from ._keys import Keys
from ._thread import Thread

_MAX_COPIES = 1000
_MAX_BYTES = 256 << 20


class Threads:
    def __init__(self, transport: Transport, prefix: str) -> None:
        self._transport = transport
        self._prefix = prefix
        self._lock = threading.Lock()
        self._copies: dict[str, tuple[Thread, int]] = {}
        self._bytes = 0

    def agent_id(self, thread_id: object) -> str:
        return _names.agent_id(self._prefix, str(thread_id))

    def get(self, thread_id: object) -> Thread:
        """Dropping a copy that is in use is harmless: it goes on as another process's would."""
        id = str(thread_id)
        with self._lock:
            if id in self._copies:
                thread, counted = self._copies.pop(id)
            else:
                agent = self.agent_id(id)
                thread, counted = Thread(Keys(self._transport, agent), Control(self._transport, agent), id), 0
            size = thread.size
            self._copies[id] = (thread, size)
            self._bytes += size - counted
            while len(self._copies) > _MAX_COPIES or (self._bytes > _MAX_BYTES and len(self._copies) > 1):
                self._bytes -= self._copies.pop(next(iter(self._copies)))[1]
            return thread

    def ids(self, holding: Sequence[str] = (_names.THREAD,)) -> Iterator[str]:
        """The threads that hold any of these keys. It asks each of them."""
        for info in self._transport.items(_calls.agents(self._prefix, None)):
            found = Keys(self._transport, info.agent).find([_names.THREAD, *holding]) if info.latest else {}
            if _names.THREAD in found and not found.keys().isdisjoint(holding):
                id = found[_names.THREAD].decode(errors="surrogatepass")
                # Not so under a longer prefix that begins with ours.
                if self.agent_id(id) == info.agent:
                    yield id
