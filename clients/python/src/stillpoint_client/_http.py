"""Kept-alive HTTP connections from the standard library, which takes under half of httpx's time on a small call."""

import os
import selectors
import ssl
from collections import deque
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import NamedTuple
from urllib.parse import urlsplit

_CONNECT_TIMEOUT = 5.0


class Request(NamedTuple):
    method: str
    target: str
    body: bytes | None
    headers: dict[str, str]


class Response(NamedTuple):
    status: int
    content_type: str | None
    body: bytes


class NoAnswer(Exception):
    def __init__(self, message: str, *, sent: bool) -> None:
        super().__init__(message)
        self.sent = sent


class Connections:
    def __init__(self, url: str, timeout: float, token: str | None) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc:
            raise ValueError("The URL must be that of Stillpoint's HTTP API, such as http://127.0.0.1:7480.")
        token = (token or os.environ.get("STILLPOINT_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise ValueError("The token must be one line of ASCII text.")
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._address = parts.netloc
        self._base = parts.path.rstrip("/")
        self._tls = ssl.create_default_context() if parts.scheme == "https" else None
        self._timeout = timeout
        self._idle: deque[tuple[int, HTTPConnection]] = deque()

    def exchange(self, request: Request) -> Response:
        connection, sent = self._take(), False
        try:
            if connection.sock is None:
                connection.connect()
            connection.sock.settimeout(self._timeout)
            sent = True
            connection.request(
                request.method, self._base + request.target, request.body, request.headers | self._headers
            )
            answer = connection.getresponse()
            response = Response(answer.status, answer.getheader("Content-Type"), answer.read())
        except BaseException as error:
            connection.close()
            if isinstance(error, OSError | HTTPException):
                raise NoAnswer(f"No answer from {self._address} ({error!r}).", sent=sent) from error
            raise
        self._idle.append((os.getpid(), connection))
        return response

    def close(self) -> None:
        while idle := self._pop():
            idle[1].close()

    def _take(self) -> HTTPConnection:
        while idle := self._pop():
            owner, connection = idle
            # A forked worker must not share its parent's sockets.
            if owner == os.getpid() and _is_open(connection):
                return connection
            connection.close()
        timeout = min(self._timeout, _CONNECT_TIMEOUT)
        if self._tls:
            return HTTPSConnection(self._address, timeout=timeout, context=self._tls)
        return HTTPConnection(self._address, timeout=timeout)

    def _pop(self) -> tuple[int, HTTPConnection] | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None


def _is_open(connection: HTTPConnection) -> bool:
    """An idle connection has something to read only when the other side has closed it."""
    if connection.sock is None:
        return False
    with selectors.DefaultSelector() as selector:
        selector.register(connection.sock, selectors.EVENT_READ)
        return not selector.select(0)
