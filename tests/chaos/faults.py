"""The faults. Each returns once it is healed, with the worker that it struck, if only one."""

import signal
import time

from support.proxy import is_script
from support.topologies import is_up, say
from support.waiting import eventually

from .crew import PROXIED, WORKERS

CONTESTED = ["mutex", "fair-mutex", "election"]  # names that both locks use


def _linger(scene, least, most):
    time.sleep(scene.random.uniform(least, most) * scene.lease)


def kill(scene):
    scene.crew.send(victim := scene.random.randrange(WORKERS), signal.SIGKILL)
    _linger(scene, 0, 0.2)
    scene.crew.start(victim)
    return victim


def pause(scene):
    scene.crew.send(victim := scene.random.randrange(WORKERS), signal.SIGSTOP)
    _linger(scene, 0.5, 2)
    scene.crew.send(victim, signal.SIGCONT)
    return victim


def cut(scene):
    kinds = scene.random.choice([["normal"], ["pubsub"], ["normal", "pubsub"]])
    for node in filter(is_up, scene.nodes):
        for kind in kinds:
            say(node, "CLIENT", "KILL", "TYPE", kind)


def delay(scene):
    scene.proxy.delay(scene.random.uniform(0.05, 0.9) * scene.lease)
    _linger(scene, 1, 2)
    scene.proxy.heal()
    return PROXIED


def partition(scene):
    """The link turns slow and then silent, so a hold's last news is already old."""
    scene.proxy.delay(scene.lease / 4)
    _linger(scene, 0, 0.8)
    scene.proxy.blackhole()
    _linger(scene, 1, 1.5)
    scene.proxy.heal()
    scene.proxy.cut()
    return PROXIED


def lost_reply(scene):
    until = time.monotonic() + 2 * scene.lease
    wanted = scene.random.choice([b"", b"", b"latch", b"barrier", b"condition"])
    wanted = wanted if scene.lock == "dlock" else b""

    def changes_state(command):
        writes = is_script(command) or command[0] == b"SET"
        return writes and time.monotonic() < until and any(wanted in word for word in command)

    while (left := until - time.monotonic()) > 0:
        scene.proxy.drop_reply(changes_state).sprung.wait(left)
        time.sleep(0.02)
    return PROXIED


def late_message(scene):
    """Grants that were announced expire unseen, and are heard of once the waiter is back."""
    scene.proxy.stall("subscriber")
    time.sleep(0.03)
    scene.proxy.blackhole("command")
    _linger(scene, 1.1, 1.5)
    scene.proxy.heal("command")
    scene.proxy.cut("command")
    _linger(scene, 0.05, 0.3)
    scene.proxy.heal()
    return PROXIED


def freeze(scene):
    scene.servers.pause()
    _linger(scene, 0.5, 1.5)
    scene.servers.resume()


def restart(scene):
    scene.servers.restart()


def sentinel_failover(scene):
    scene.servers.settle()
    scene.servers.fail_over()
    scene.servers.settle()


def sentinel_crash(scene):
    scene.servers.settle()
    _crash(scene, scene.servers.primary)


def cluster_failover(scene):
    scene.servers.fail_over(scene.random.choice(CONTESTED))
    scene.servers.settle()


def cluster_crash(scene):
    name = scene.random.choice(CONTESTED)
    _crash(scene, lambda: scene.servers.primary(name))


def _crash(scene, primary):
    (old := primary()).kill()
    eventually(lambda: primary() is not old, within=40)
    _linger(scene, 2, 4)  # the survivor serves alone
    old.start()
    scene.servers.settle()


def reshard(scene):
    cluster = scene.servers
    for name in scene.random.choice(CONTESTED), scene.random.choice(["fair-rwlock", "condition"]):
        source = cluster.primary(name)
        others = [node for node in cluster.nodes if node is not source and cluster.replicas(node)]
        cluster.migrate(name, scene.random.choice(others), lambda: _linger(scene, 0, 0.5))
        cluster.settle()


FAULTS = {
    "kill": kill,
    "pause": pause,
    "cut": cut,
    "delay": delay,
    "partition": partition,
    "lost-reply": lost_reply,
    "late-message": late_message,
    "freeze": freeze,
    "restart-durable": restart,
    "restart-empty": restart,
    "sentinel-failover": sentinel_failover,
    "sentinel-crash": sentinel_crash,
    "cluster-failover": cluster_failover,
    "cluster-crash": cluster_crash,
    "reshard": reshard,
}
# Failovers are not among these: a grant counts only once the one replica has it.
WIPING = {"restart-empty"}

_ANYWHERE = ["kill", "pause", "cut"]
_PROXY = ["delay", "partition", "lost-reply", "late-message"]
MENUS = {
    "standalone": [*_ANYWHERE, *_PROXY, "freeze", "restart-empty"],
    "durable": [*_ANYWHERE, "restart-durable"],
    "sentinel": [*_ANYWHERE, "sentinel-failover", "sentinel-crash"],
    "cluster": [*_ANYWHERE, "cluster-failover", "cluster-crash", "reshard"],
}
