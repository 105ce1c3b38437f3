import asyncio
import inspect
import uuid

import pytest

from stillpoint_client import AsyncAgent, AsyncClient, Client


class Blocking:
    """Drives an async client or agent from a plain test, so that both clients pass the same tests."""

    def __init__(self, inner, runner):
        self._inner, self._runner = inner, runner

    def __getattr__(self, name):
        member = getattr(self._inner, name)
        return (lambda *given, **named: self._settle(member(*given, **named))) if callable(member) else member

    def _settle(self, result):
        async def collect():
            return [item async for item in result]

        if inspect.isasyncgen(result):
            return self._runner.run(collect())
        if inspect.iscoroutine(result):
            return self._runner.run(result)
        return Blocking(result, self._runner) if isinstance(result, AsyncAgent) else result


@pytest.fixture(params=["sync", "async"])
def connect(request):
    clients = []

    def connect(url, **options):
        is_sync = request.param == "sync"
        clients.append(Client(url, **options) if is_sync else Blocking(AsyncClient(url, **options), runner))
        return clients[-1]

    with asyncio.Runner() as runner:
        yield connect
        for client in clients:
            client.close()


@pytest.fixture
def name():
    return uuid.uuid4().hex
