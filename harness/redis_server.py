"""One Redis process that no daemon supervises, in a temporary directory and on a free port."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil
import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from harness.running import Running
from harness.stack import free_port, wait_for

# These keep the promises of L1 and of the secondary.
DURABLE = ("appendonly yes", "appendfsync always")
UNFIT_FOR_L2 = "l2 has (maxmemory-policy noeviction|appendonly yes|stop-writes-on-bgsave-error yes), but "
"""A daemon's warnings when such a server is its cache too."""
# A diskless sync begins after 5 s, and holds back later writes for up to a second more.
REPLICATED = (*DURABLE, "repl-diskless-sync no")


def exchange(connection: Any, commands: Sequence[Sequence[Any]]) -> Any:
    """Sends the commands at once and returns the last reply. The first error is raised once all replies are read."""
    connection.send_packed_command(connection.pack_commands(commands))
    replies = []
    for _ in commands:
        try:
            replies.append(connection.read_response())
        except redis.ResponseError as error:
            replies.append(error)
    for reply in replies:
        if isinstance(reply, redis.ResponseError):
            raise reply
    return replies[-1]


class RedisServer(Running):
    """Use it in a `with` block, which always stops it. `directives` are the lines of its config file."""

    def __init__(self, *directives: str, sentinel: bool = False) -> None:
        self.port = free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.folder = Path(tempfile.mkdtemp(prefix="stillpoint-redis-"))
        self.client: Any = redis.Redis(
            "127.0.0.1", self.port, socket_timeout=60, protocol=2, retry=Retry(NoBackoff(), 0)
        )
        # False while it is killed or frozen.
        self.answers = False
        self._directives = ["bind 127.0.0.1", f"port {self.port}", *directives]
        self._flags = ["--sentinel"] if sentinel else ["--save", ""]
        self._process: psutil.Popen | None = None

    def __repr__(self) -> str:
        return f"<Redis on {self.port}>"

    def start(self, *more_directives: str) -> None:
        """Starts it, again if it was killed, and waits until it has loaded its files."""
        config = self.folder / "redis.conf"
        config.write_text("\n".join([*self._directives, *more_directives, ""]))
        with (self.folder / "log").open("ab") as log:
            command = ["redis-server", str(config), *self._flags]
            process = self._process = psutil.Popen(command, cwd=self.folder, stdout=log, stderr=subprocess.STDOUT)

        def ready() -> bool:
            if process.poll() is not None:
                raise RuntimeError(f"Redis did not start:\n{self.log()[-4000:]}")
            try:
                return bool(self.client.ping())
            except redis.ConnectionError:
                return False

        wait_for("Redis answers", ready)
        self.answers = True

    def log(self) -> str:
        return (self.folder / "log").read_text(errors="replace")

    def call(self, *command: Any) -> Any:
        return self.client.execute_command(*command)

    def connect(self) -> Any:
        """A connection outside the pool, for `exchange`."""
        connection: Any = redis.ConnectionPool.from_url(self.url, socket_timeout=60, protocol=2).make_connection()
        connection.connect()
        return connection

    def is_primary(self) -> bool:
        return bool(self.client.info("replication")["role"] == "master")

    def stop_replicating(self) -> None:
        """Makes a replica fall behind: it drops its link, and its primary refuses the password of each new one."""
        self.client.config_set("masterauth", "wrong")
        self.call("CLIENT", "KILL", "TYPE", "master")

    def allow_replicating(self) -> None:
        self.client.config_set("masterauth", "")

    def catch_up_with(self, primary: "RedisServer") -> None:
        """Waits until this replica has all that `primary` has now."""
        offset = primary.client.info("replication")["master_repl_offset"]

        def caught_up() -> bool:
            ours, theirs = self.client.info("replication"), primary.client.info("replication")
            linked = ours.get("master_link_status") == "up" and ours["master_replid"] == theirs["master_replid"]
            return bool(linked and ours["master_repl_offset"] >= offset)

        wait_for(f"{self} has caught up with {primary}", caught_up)

    def freeze(self) -> None:
        self.answers = False
        if process := self._process:
            process.suspend()
            wait_for(f"{self} is frozen", lambda: process.status() == psutil.STATUS_STOPPED)

    def thaw(self) -> None:
        if self._process:
            self._process.resume()
            self.answers = True

    def kill(self) -> None:
        """kill -9 of it and of any child that writes a snapshot."""
        if (process := self._process) and process.poll() is None:
            self.freeze()
            for child in process.children():
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.kill()
            process.kill()
            process.wait()
        self._process, self.answers = None, False

    def close(self) -> None:
        self.kill()
        self.client.close()
        shutil.rmtree(self.folder, ignore_errors=True)
