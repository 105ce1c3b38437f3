"""Two daemons on one deployment: one PostgreSQL, and all three tiers on a Redis Cluster of three primaries."""

import time
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path
from random import Random

from harness import Stack, wait_for
from harness.redis_cluster import RedisCluster, index_key
from harness.redis_server import RedisServer
from soak.api import Api
from soak.cluster_faults import ELECTION, FROZEN_OUT, HAND_OVER, LAGGING, MIGRATION, NodeFaults
from soak.cluster_memory import ClusterMemory
from soak.faults import FREEZE, KILL, LOST_TAIL, WIPE, Fault, freeze
from soak.losses import Losses
from soak.proxy import Cut, Proxy
from soak.report import Breach, Report, Violation
from soak.rig import Rig, Seat, agent_name, daemon_settings, start_daemon

TAKEOVER = 1
REFILL_WITHIN = 30
NODE_FAULTS = (MIGRATION, HAND_OVER, ELECTION, LAGGING, FROZEN_OUT, FREEZE, KILL, WIPE, LOST_TAIL)


class ClusterRig(Rig):
    """A fault of `l1` or the `secondary` is aimed at the node with that part of one agent, which holds more besides."""

    FAULTS = (
        *(Fault(kind, tier) for kind in (*NODE_FAULTS, MIGRATION) for tier in ("l1", "secondary")),
        *(Fault(kind, "postgres") for kind in (KILL, FREEZE)),
        *(Fault(kind, "daemon", attached=True) for kind in (KILL, FREEZE) * 4),
        *(Fault(cut, server, attached=True) for cut in Cut for server in ("l1", "secondary", "postgres")),
    )

    def __init__(self, seed: str, agents: int, report: Report, cleanup: ExitStack) -> None:
        super().__init__(seed, agents, report, cleanup)

        def proxy(url: str, name: object) -> Proxy:
            started = Proxy(url, f"{seed}/{name}")
            cleanup.callback(started.close)
            return started

        def announce(node: RedisServer) -> int:
            self._to_nodes[node] = proxy(node.url, len(self._to_nodes))
            return self._to_nodes[node].port

        # This stack serves no agent. It is there to run PostgreSQL, and restart it.
        self._host = cleanup.enter_context(Stack())
        database = self._host.new_database()
        # The daemons and the replicas reach each node through its proxy, and the agents directly.
        self._to_nodes: dict[RedisServer, Proxy] = {}
        self._cluster = cleanup.enter_context(RedisCluster(announce=announce))
        self._to_postgres = [proxy(database, f"postgres {side}") for side in range(2)]
        self._stacks = []
        for to_postgres in self._to_postgres:
            self._stacks.append(Stack(**self._settings(to_postgres.url)))
            cleanup.callback(self._stacks[-1].close)
            start_daemon(self._stacks[-1])
        self.daemons = [Api([stack.url], report) for stack in self._stacks]
        self._balancer = Api([stack.url for stack in self._stacks], report)

        names = [agent_name(index) for index in range(agents)]
        self._keys = {"l1": [f"L1:{{{name}}}:working:" for name in names], "secondary": list(map(index_key, names))}
        losses = {key: Losses() for keys in self._keys.values() for key in keys}
        self._node_faults = NodeFaults(self._cluster, losses)
        self.seats = [
            Seat(name, name, self._balancer, ClusterMemory(self._cluster, l1, losses[l1]), losses[secondary])
            for name, l1, secondary in zip(names, *self._keys.values(), strict=True)
        ]

    def _settings(self, postgres: str) -> dict[str, object]:
        first, *others = self._to_nodes.values()
        tier = {"url": first.url, "seeds": [f"127.0.0.1:{proxy.port}" for proxy in others]}
        settings = daemon_settings(l1=tier, l2=tier, secondary=tier, postgres={"url": postgres})
        settings["timeouts"]["takeover"] = f"{TAKEOVER}s"
        return {**settings, "redis": {"hash_tags": True}}

    def api_under(self, attached: bool) -> Api:
        return self._balancer

    def inject(self, fault: Fault, random: Random) -> None:
        seconds, side = fault.duration(random), random.randrange(2)
        if fault.target in self._keys:
            key = random.choice(self._keys[fault.target])
            node = self._cluster.primary(key)
            self.note(f"  {key} on {node.port}, announced as {self._to_nodes[node].port}")
            if isinstance(fault.kind, Cut):
                self._to_nodes[node].cut(fault.kind, seconds)
            else:
                self._node_faults.inject(fault.kind, key, seconds, random)
        elif fault.attached:
            self.note(f"  daemon {side}")
            self._upset_daemon(fault.kind, side, seconds)
        else:
            freeze(self._host, "postgres", seconds) if fault.kind == FREEZE else self._host.kill("postgres")
            self._host.wait_ready()
        self.note(f"  {fault.kind} is over")
        # Otherwise some server or daemon would nearly always be away, and few checkpoints taken.
        time.sleep(random.uniform(0, 1))

    def _upset_daemon(self, kind: str, side: int, seconds: float) -> None:
        stack = self._stacks[side]
        if isinstance(kind, Cut):
            self._to_postgres[side].cut(kind, seconds)
        elif kind == FREEZE:
            self._balancer.frozen.add(stack.url)
            # Mostly for so long that the other daemon takes its agents.
            freeze(stack, "daemon", 3 * seconds)
            self._balancer.frozen.clear()
        else:
            stack.kill_daemon()
            start_daemon(stack)

    def await_refill(self, agent: str, seqs: Collection[int]) -> None:
        index = index_key(agent)
        client = self._cluster.primary(index).client

        def missing() -> list[int]:
            return [seq for seq, filed in zip(seqs, client.hmget(index, list(seqs)), strict=True) if not filed]

        try:
            wait_for("the secondary is refilled", lambda: not missing(), REFILL_WITHIN)
        except TimeoutError as error:
            raise Violation(Breach.UNEXPECTED, f"the secondary was not refilled with {missing()}") from error

    def keep_logs(self, folder: Path) -> None:
        for side, stack in enumerate(self._stacks):
            (folder / f"daemon-{side}.log").write_text(stack.log())
        for node in self._cluster.nodes:
            (folder / f"redis-{node.port}.log").write_text(node.log())
