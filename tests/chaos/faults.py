"""Faults of workers, links and single servers.

Each returns once it is healed, with the worker that it struck, if only one. It writes down its
outages, which are all that the checker allows for.
"""

import signal
import time
from pathlib import Path

from support.proxy import is_script
from support.topologies import is_up, say

from .crew import PROXIED, WORKERS
from .history import State


def kill(scene):
    with scene.outage(State.KILLED, victim := scene.random.randrange(WORKERS)):
        scene.crew.kill(victim)
    scene.linger(0, 0.2)
    scene.crew.start(victim)
    return victim


def pause(scene):
    with scene.outage(State.DOWN, victim := scene.random.randrange(WORKERS)):
        scene.crew.send(victim, signal.SIGSTOP)
    with scene.outage(State.SILENT, victim):
        scene.linger(0.5, 2)
        scene.crew.send(victim, signal.SIGCONT)
    return victim


def _close(scene, kinds):
    for node in filter(is_up, scene.nodes):
        for kind in kinds:
            say(node, "CLIENT", "KILL", "TYPE", kind)


def cut(scene):
    with scene.outage(State.RESET):
        _close(scene, scene.random.choice([["normal"], ["pubsub"], ["normal", "pubsub"]]))


def maxclients(scene):
    """Subscribers cannot come back, and at times a new worker cannot come in. Holders go on."""
    limits = {node: say(node, "CONFIG", "GET", "maxclients")[1] for node in scene.nodes}
    with scene.outage(State.FULL):
        for node in limits:
            say(node, "CONFIG", "SET", "maxclients", 1)
        _close(scene, ["pubsub"])
        if scene.random.random() < 0.5:
            kill(scene)
        scene.linger(1.2, 2.5)
        for node, limit in limits.items():
            say(node, "CONFIG", "SET", "maxclients", limit)


def delay(scene):
    with scene.outage(State.DOWN, PROXIED):
        scene.proxy.delay(scene.random.uniform(0.05, 0.9) * scene.lease)
        scene.linger(1, 2)
        scene.proxy.heal()
    return PROXIED


def partition(scene):
    """The link turns slow and then silent, so a hold's last news is already old."""
    with scene.outage(State.DOWN, PROXIED):
        scene.proxy.delay(scene.lease / 4)
        scene.linger(0, 0.8)
        scene.proxy.blackhole()
    with scene.outage(State.SILENT, PROXIED):
        scene.linger(1, 1.5)
    with scene.outage(State.RESET, PROXIED):
        scene.proxy.heal()
        scene.proxy.cut()
    return PROXIED


def lost_reply(scene):
    until = time.monotonic() + 2 * scene.lease
    wanted = scene.random.choice([b"", b"", b"latch", b"barrier", b"condition", b"owned"])
    wanted = wanted if scene.lock == "dlock" else b""

    def changes_state(command):
        writes = is_script(command) or command[0] == b"SET"
        return writes and time.monotonic() < until and any(wanted in word for word in command)

    with scene.outage(State.DOWN, PROXIED):
        while (left := until - time.monotonic()) > 0:
            scene.proxy.drop_reply(changes_state).sprung.wait(left)
            time.sleep(0.02)
    return PROXIED


def late_message(scene):
    """Grants that were announced expire unseen, and are heard of once the waiter is back."""
    with scene.outage(State.DOWN, PROXIED):
        scene.proxy.stall("subscriber")
        time.sleep(0.03)
        scene.proxy.blackhole("command")
        scene.linger(1.1, 1.5)
        scene.proxy.heal("command")
        scene.proxy.cut("command")
        scene.linger(0.05, 0.3)
        scene.proxy.heal()
    return PROXIED


def freeze(scene):
    with scene.outage(State.DOWN):
        scene.servers.pause()
        scene.linger(0.5, 1.5)
        scene.servers.resume()


def restart_durable(scene):
    with scene.outage(State.DOWN):
        scene.servers.restart()
    scene.await_grace()


def restart_empty(scene):
    with scene.outage(State.WIPED):
        scene.servers.restart()
    scene.await_grace()


def snapshot_file(server):
    return Path(say(server, "CONFIG", "GET", "dir")[1].decode(), "dump.rdb")


def restart_snapshot(scene):
    """Holds that have ended come back, and those that began since are forgotten."""
    snapshot = snapshot_file(scene.servers)
    say(scene.servers, "SAVE")
    scene.linger(0.02, 1)
    with scene.outage(State.WIPED):
        scene.servers.restart()
    snapshot.unlink()
    scene.await_grace()


def clock_back(scene):
    """The clock is then left to catch up, or the next wipe would rightly repeat tokens."""
    scene.servers.faults.step_clock(-(step := scene.random.uniform(0.5, 4) * scene.lease))
    with scene.outage(State.BEHIND):
        time.sleep(step)


def clock_forward(scene):
    with scene.outage(State.JUMP):
        scene.servers.faults.step_clock(scene.random.uniform(0.3, 2) * scene.lease)
