"""PostgreSQL behind PgBouncer."""

import os
import shutil
import socket
import subprocess
from contextlib import contextmanager
from urllib.parse import urlsplit

import psycopg
import pytest

from harness import Stack, free_port, wait_for


@contextmanager
def pgbouncer(stack, mode, folder):
    """Gives the URL of a new database, through a pooler in `mode`."""
    server, port = urlsplit(stack.endpoints["postgres"]), free_port()
    with psycopg.connect(server.geturl(), autocommit=True) as postgres:
        postgres.execute(f"CREATE DATABASE pooled_{mode}")
    (folder / "pgbouncer.ini").write_text(
        f"[databases]\n* = host=127.0.0.1 port={server.port} user={server.username} password={server.password}\n"
        f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
        f"auth_type = any\npool_mode = {mode}\n"
    )
    program = shutil.which("pgbouncer", path=os.environ["PATH"] + ":/usr/sbin")
    unprivileged = ["--user", "nobody"] if os.geteuid() == 0 else []

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([program, "--quiet", *unprivileged, folder / "pgbouncer.ini"]) as process:
        try:
            wait_for("PgBouncer listens", listens)
            yield f"postgres://anyone@127.0.0.1:{port}/pooled_{mode}"
        finally:
            process.kill()


def test_session_mode_works(shared_stack, tmp_path):
    with pgbouncer(shared_stack, "session", tmp_path) as url, Stack(postgres={"url": url}) as stack:
        value = os.urandom(500_000)
        stack.redis().set("L1:a:working:k", value)
        stack.post("a", "checkpoints")
        stack.redis().flushall()
        stack.post("a", "restore", **{"from": "postgres"})
        assert stack.redis().get("L1:a:working:k") == value


def test_transaction_mode_is_refused_with_the_mode_that_is_needed(shared_stack, tmp_path):
    with (
        pgbouncer(shared_stack, "transaction", tmp_path) as url,
        pytest.raises(RuntimeError, match="pool_mode = session"),
        Stack(postgres={"url": url}),
    ):
        pass
