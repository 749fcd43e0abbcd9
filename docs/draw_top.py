"""Draws top.svg from a real `dlock top`, on a throwaway server: python docs/draw_top.py"""

import io
import multiprocessing
import os
import pty
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from rich.console import Console
from rich.terminal_theme import MONOKAI
from rich.text import Text

import dlock
from dlock.embedded import Server

COLUMNS = 90
HOSTS = ["web-1", "web-2", "worker-1", "worker-2"]

# Each job runs once on each of these hosts, on a thread with that name, and never lets go.
JOBS = [
    ("scheduler", [0, 1], lambda c, host: c.election("scheduler", host).run(stay)),
    ("migrate", [2], lambda c, _: c.lock("db:migrate", owner="deploy-381").acquire()),
    ("request", [0, 1, 3], lambda c, _: c.rwlock("catalog").read.acquire()),
    ("export", [3, 2, 3, 2, 3, 2], lambda c, _: c.semaphore("tenant:acme", 3).acquire()),
    ("reindex", [2], lambda c, _: c.rwlock("catalog").write.acquire()),
    ("checkout", [1, 0, 1, 0, 1, 0], lambda c, _: c.lock("account:42", fair=True).acquire()),
    ("shard", [2, 3], lambda c, _: c.barrier("import:phase", 4).wait()),
    ("startup", [0], lambda c, _: c.latch("caches-warm", 2).wait()),
    ("checkout", [0], lambda c, _: c.lock("account:97").acquire()),
]

# rich's own template fetches a font, which an image in a README may not.
SVG = """<svg viewBox="0 0 {width} {height}" xmlns="http://www.w3.org/2000/svg">
<style>
text {{ font-family: Menlo, Consolas, "DejaVu Sans Mono", monospace; font-size: {char_height}px }}
{styles}
</style>
<defs>{lines}</defs>
{chrome}
<g transform="translate({terminal_x}, {terminal_y})">{backgrounds}{matrix}</g>
</svg>
"""


def stay(*_):
    threading.Event().wait()


def work(url, host, orders):
    socket.gethostname = lambda: host  # keeps this machine's name out of the picture
    client = dlock.Client(url)
    while True:
        name, _, job = JOBS[orders.recv()]
        threading.Thread(target=lambda j=job: stay(j(client, host)), name=name, daemon=True).start()


def top(url):
    ours, theirs = pty.openpty()
    env = os.environ | {"COLUMNS": str(COLUMNS), "TERM": "xterm", "NO_COLOR": ""}
    command = [sys.executable, "-m", "dlock", "top", "--once", "--url", url]
    output = b""
    with subprocess.Popen(command, stdout=theirs, env=env), suppress(OSError):
        os.close(theirs)
        while chunk := os.read(ours, 4096):
            output += chunk
    return output.decode().replace("\r", "").rstrip()


def main():
    with Server() as server:
        pipes = [multiprocessing.Pipe() for _ in HOSTS]
        workers = [
            multiprocessing.Process(target=work, args=(server.url, host, theirs), daemon=True)
            for host, (_, theirs) in zip(HOSTS, pipes, strict=True)
        ]
        for worker in workers:
            worker.start()
        for number, (_, hosts, _) in enumerate(JOBS):
            for host in hosts:
                pipes[host][0].send(number)
                time.sleep(0.4)
        screen = top(server.url)
        for worker in workers:
            worker.kill()
    console = Console(record=True, width=COLUMNS, file=io.StringIO())
    console.print(Text.from_ansi(screen))
    svg = console.export_svg(title="dlock top", theme=MONOKAI, code_format=SVG, unique_id="top")
    Path(__file__).with_name("top.svg").write_text(svg, encoding="utf-8")


if __name__ == "__main__":
    main()
