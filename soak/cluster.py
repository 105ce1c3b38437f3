"""Two deployments on one set of servers: one daemon supervises them, and another attaches through proxies."""

import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psycopg

from harness import Stack, free_port
from harness.stack import SERVERS
from soak.api import PATIENCE
from soak.proxy import Proxy

STORE_TIMEOUT = 0.5
FROZEN_AFTER = 2
ATTACHED_PREFIXES = {"l1": "M1", "l2": "M2", "secondary": "MIRROR"}


def _settings(**more: Any) -> dict[str, Any]:
    return {
        "api": {"listen": f"127.0.0.1:{free_port()}"},
        "timeouts": {"store": f"{STORE_TIMEOUT * 1000:.0f}ms"},
        "checkpoint": {"staging_delay": "50ms", "max_write_pause": "1s"},
        "lifecycle": {"sweep": "*/2 * * * * *"},
        **more,
    }


def start_daemon(stack: Stack) -> None:
    """A daemon refuses to start while a server is out of reach, which another fault may cause."""
    deadline = time.monotonic() + PATIENCE
    while True:
        try:
            return stack.start()
        except RuntimeError as error:
            if " is unavailable: " not in str(error)[-600:] or time.monotonic() > deadline:
                raise


class Cluster:
    """Whatever it starts, `cleanup` stops."""

    def __init__(self, seed: str, cleanup: ExitStack) -> None:
        self.supervised = Stack(**_settings(supervisor={"frozen_after": f"{FROZEN_AFTER}s"}))
        cleanup.callback(self.supervised.close)
        start_daemon(self.supervised)
        urls = dict(self.supervised.endpoints)
        self.l1_url = urls["l1"]
        with psycopg.connect(urls["postgres"], autocommit=True) as postgres:
            postgres.execute("CREATE DATABASE attached")
        urls["postgres"] = urlsplit(urls["postgres"])._replace(path="/attached").geturl()

        self.proxies: dict[str, Proxy] = {}
        for server in SERVERS:
            self.proxies[server] = Proxy(urls[server], f"{seed}/{server}")
            cleanup.callback(self.proxies[server].close)
        sections = {server: {"url": proxy.url} for server, proxy in self.proxies.items()}
        for tier, prefix in ATTACHED_PREFIXES.items():
            sections[tier]["prefix"] = prefix
        self.attached = Stack(**_settings(**sections))
        cleanup.callback(self.attached.close)
        start_daemon(self.attached)

        # Raised before and after each wipe of the secondary, so it is odd during one.
        self.secondary_wipes = 0

    def wiped_secondary_since(self, wipes: int) -> bool:
        return wipes % 2 == 1 or wipes != self.secondary_wipes

    def key_prefix(self, stack: Stack, agent: str) -> str:
        return f"{stack.settings['l1'].get('prefix', 'L1')}:{agent}:working:"

    def keep_logs(self, folder: Path) -> None:
        (folder / "supervised.log").write_text(self.supervised.log())
        (folder / "attached.log").write_text(self.attached.log())
