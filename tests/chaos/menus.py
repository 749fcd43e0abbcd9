"""The topologies, and the faults that each meets."""

import functools

from support.faults import AVAILABLE
from support.server import Server
from support.topologies import Cluster, Sentinels

from . import failovers, faults
from .endpoint import Endpoint

SERVERS = {
    "standalone": functools.partial(Server, faults=AVAILABLE),
    "durable": functools.partial(Server, appendonly="yes", appendfsync="always"),
    "endpoint": Endpoint,
    # Sentinels ping once a second. With no more patience than that, they fail over unasked.
    "sentinel": functools.partial(Sentinels, replicas=2, down_after=2000, faults=AVAILABLE),
    "cluster": functools.partial(Cluster, replicas=2, faults=AVAILABLE),
}

_ANYWHERE = {"kill": faults.kill, "pause": faults.pause, "cut": faults.cut}


def _preloaded(menu):
    return menu if AVAILABLE else {}


def _replicated(topology):
    return {
        f"{topology}-failover": failovers.failover,
        f"{topology}-crash": failovers.crash,
        f"{topology}-replica-swap": failovers.replica_swap,
    } | _preloaded(
        {f"{topology}-split": failovers.split, f"{topology}-replica-cut": failovers.replica_cut}
    )


MENUS = {
    "standalone": {
        **_ANYWHERE,
        "delay": faults.delay,
        "partition": faults.partition,
        "lost-reply": faults.lost_reply,
        "late-message": faults.late_message,
        "freeze": faults.freeze,
        "maxclients": faults.maxclients,
        **_preloaded({"clock-back": faults.clock_back, "clock-forward": faults.clock_forward}),
        "restart-empty": faults.restart_empty,
        "restart-snapshot": faults.restart_snapshot,
    },
    "durable": {**_ANYWHERE, "restart-durable": faults.restart_durable},
    "endpoint": {**_ANYWHERE, "endpoint-failover": failovers.endpoint_failover},
    "sentinel": {**_ANYWHERE, **_replicated("sentinel")},
    "cluster": {
        **_ANYWHERE,
        "maxclients": faults.maxclients,
        **_replicated("cluster"),
        "reshard": failovers.reshard,
    },
}
FAULTS = {kind: fault for menu in MENUS.values() for kind, fault in menu.items()}
PLANNED = [kind for kind in FAULTS if kind.endswith(("-failover", "-swap", "reshard"))]
