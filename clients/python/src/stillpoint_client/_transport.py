"""Sending calls over HTTP, and repeating those that may succeed later."""

import asyncio
import json
import random
import time
from collections.abc import AsyncIterator, Iterator
from typing import Any, TypeVar

import httpx

from ._calls import Call, Page
from ._errors import Unavailable, from_response

T = TypeVar("T")

DEFAULT_URL = "http://127.0.0.1:7480"
DEFAULT_TIMEOUT = 300.0
DEFAULT_RETRY_FOR = 30.0

_CONNECT_TIMEOUT = 5.0
_FIRST_DELAY = 0.05
_LONGEST_DELAY = 2.0
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)


class Transport:
    def __init__(self, url: str, timeout: float, retry_for: float) -> None:
        self._http = httpx.Client(**_options(url, timeout))
        self._retry_for = retry_for

    def send(self, call: Call[T]) -> T:
        request, retries = _request(self._http, call), _Retries(call, self._retry_for)
        while True:
            try:
                return _answer(call, self._http.send(request))
            except (httpx.TransportError, Unavailable) as error:
                time.sleep(retries.delay_after(error))

    def items(self, call: Call[Page[T]]) -> Iterator[T]:
        while True:
            items, cursor = self.send(call)
            yield from items
            if cursor is None:
                return
            call = call.with_arguments(cursor=cursor)

    def close(self) -> None:
        self._http.close()


class AsyncTransport:
    def __init__(self, url: str, timeout: float, retry_for: float) -> None:
        self._http = httpx.AsyncClient(**_options(url, timeout))
        self._retry_for = retry_for

    async def send(self, call: Call[T]) -> T:
        request, retries = _request(self._http, call), _Retries(call, self._retry_for)
        while True:
            try:
                return _answer(call, await self._http.send(request))
            except (httpx.TransportError, Unavailable) as error:
                await asyncio.sleep(retries.delay_after(error))

    async def items(self, call: Call[Page[T]]) -> AsyncIterator[T]:
        while True:
            items, cursor = await self.send(call)
            for item in items:
                yield item
            if cursor is None:
                return
            call = call.with_arguments(cursor=cursor)

    async def close(self) -> None:
        await self._http.aclose()


class _Retries:
    def __init__(self, call: Call[Any], retry_for: float) -> None:
        self._repeatable = call.repeatable
        self._retry_for = retry_for
        self._deadline: float | None = None
        self._delay = _FIRST_DELAY

    def delay_after(self, error: httpx.TransportError | Unavailable) -> float:
        """How long to wait before the next attempt. Raises if there is to be none."""
        now = time.monotonic()
        self._deadline = self._deadline or now + self._retry_for
        refused = error.status in (429, 503) if isinstance(error, Unavailable) else isinstance(error, _NEVER_SENT)
        if now < self._deadline and (refused or self._repeatable):
            delay, self._delay = self._delay, min(self._delay * 2, _LONGEST_DELAY)
            return min(random.uniform(delay / 2, delay), self._deadline - now)
        if isinstance(error, Unavailable):
            raise error
        address = error.request.url.netloc.decode()
        detail = f"No answer from {address} ({error!r}). Check that `stillpoint up` runs there."
        raise Unavailable("unreachable", detail) from error


def _options(url: str, timeout: float) -> dict[str, Any]:
    if not url.startswith(("http://", "https://")):
        raise ValueError(f"The URL must be that of Stillpoint's HTTP API, such as {DEFAULT_URL}.")
    return {
        "base_url": url,
        "timeout": httpx.Timeout(timeout, connect=min(timeout, _CONNECT_TIMEOUT)),
        # The daemon listens on loopback, which a proxy named in HTTP_PROXY cannot reach.
        "trust_env": url.startswith("https://"),
    }


def _request(http: httpx.Client | httpx.AsyncClient, call: Call[Any]) -> httpx.Request:
    given = {name: value for name, value in call.arguments.items() if value is not None}
    if call.method != "POST":
        return http.build_request(call.method, call.path, params=given)
    headers = {"Content-Type": "application/json", **call.headers}
    return http.build_request("POST", call.path, content=json.dumps(given, allow_nan=False), headers=headers)


def _answer(call: Call[T], response: httpx.Response) -> T:
    if not response.is_success or response.headers.get("Content-Type") != "application/json":
        raise from_response(response)
    return call.read(response.json())
