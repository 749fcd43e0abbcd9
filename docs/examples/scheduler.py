"""Three replicas of an HTTP service, of which one runs the scheduler: an election.

    DLOCK_URL=redis://localhost:6379 python docs/examples/scheduler.py

The first leader is killed. The second is frozen at the worst moment, between checking its grant and
writing. When it wakes, the third has taken over, and SQLite refuses the old token.
"""

import contextlib
import http.client
import json
import logging
import multiprocessing
import os
import signal
import sqlite3
import sys
import tempfile
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import dlock

SCHEMA = """
CREATE TABLE ticks (replica, token);
CREATE TRIGGER fence BEFORE INSERT ON ticks WHEN NEW.token < (SELECT max(token) FROM ticks)
BEGIN SELECT RAISE(ABORT, 'stale token'); END;
"""

client = dlock.Client(namespace="examples", lease=1.5)


def query(database, sql, *values):
    with contextlib.closing(sqlite3.connect(database, timeout=30)) as db, db:
        return db.execute(sql, values).fetchall()


def replica(name, database, ports):
    logging.basicConfig(stream=sys.stdout, format=f"  {name}: %(message)s")
    election = client.election(f"scheduler:{database}", value=name)
    freeze, refused = threading.Event(), []

    def schedule(grant):
        while grant.valid:
            if freeze.is_set():  # Stands for a long pause, which could come anywhere.
                freeze.clear()
                signal.raise_signal(signal.SIGSTOP)
            try:
                query(database, "INSERT INTO ticks VALUES (?, ?)", name, grant.token)
            except sqlite3.IntegrityError:
                refused.append(grant.token)
            grant.lost.wait(0.1)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            leader = election.leader()
            self.send_response(200)
            self.end_headers()
            status = {"leader": leader and leader.value, "refused": refused}
            self.wfile.write(json.dumps(status).encode())

        def log_message(self, *args):
            pass

    signal.signal(signal.SIGUSR1, lambda *_: freeze.set())
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    threading.Thread(target=election.run, args=[schedule], daemon=True).start()
    ports.put((name, server.server_port))
    while multiprocessing.parent_process().is_alive():
        time.sleep(0.05)


def get(port):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as link:
        link.request("GET", "/")
        return json.load(link.getresponse())


def wait_for(probe):
    deadline = time.monotonic() + 30
    while not probe():
        assert time.monotonic() < deadline, "nothing happened for 30 seconds"
        time.sleep(0.02)


def story(database, replicas, ports):
    leaders = filter(None, client.election(f"scheduler:{database}").watch())

    def next_leader():
        leader = next(leaders)
        wait_for(lambda: query(database, "SELECT 1 FROM ticks WHERE token = ?", leader.token))
        assert get(ports[leader.value])["leader"] == leader.value
        print(f"{leader.value} runs the scheduler with token {leader.token}")
        return leader

    first = next_leader()
    print(f"killing {first.value}")
    replicas[first.value].kill()

    second = next_leader()
    print(f"freezing {second.value}")
    os.kill(replicas[second.value].pid, signal.SIGUSR1)

    third = next_leader()
    print(f"waking {second.value}")
    os.kill(replicas[second.value].pid, signal.SIGCONT)
    status = {"leader": third.value, "refused": [second.token]}
    wait_for(lambda: get(ports[second.value]) == status)
    print(f"SQLite refused its write, and it answers GET / with {status}")

    tokens = query(database, "SELECT token FROM ticks ORDER BY rowid")
    assert tokens == sorted(tokens)


def main():
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as directory, contextlib.ExitStack() as stack:
        database, ports, replicas = Path(directory, "ticks.db"), context.Queue(), {}
        with contextlib.closing(sqlite3.connect(database)) as db:
            db.executescript(SCHEMA)
        for name in ("ada", "bob", "cyd"):
            replicas[name] = process = context.Process(target=replica, args=[name, database, ports])
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
        story(database, replicas, dict(ports.get(timeout=30) for _ in replicas))


if __name__ == "__main__":
    main()
