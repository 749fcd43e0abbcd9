"""`dlock run` typed into an interactive bash on a pseudo-terminal."""

import contextlib
import os
import re
import select
import shlex
import shutil
import signal
import subprocess
import sys
import termios

import pytest

from cli.test_run import gone, state
from support.waiting import LONG, PATIENCE, eventually, throughout

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("bash"), reason="needs /proc and bash"
)

CTRL_C, CTRL_D, CTRL_Z = "\x03", "\x04", "\x1a"
PROMPT = "prompt> "
ECHOES = """sh -c 'echo pid=$$.; while read x; do echo "got $x"; done'"""
SLEEPS = "sh -c 'echo pid=$$.; exec sleep 60'"


class Shell:
    def __init__(self, directory):
        self.pty, far = os.openpty()
        env = {"PS1": PROMPT, "TERM": "xterm", "HISTFILE": "", "PROMPT_COMMAND": ""}
        self.process = subprocess.Popen(
            ["setsid", "--ctty", "bash", "--norc", "--noediting", "-i"],
            stdin=far,
            stdout=far,
            stderr=far,
            cwd=directory,
            env=os.environ | env,
        )
        os.close(far)
        self.screen, self._seen = "", 0
        self.expect(PROMPT)

    def press(self, keys):
        os.write(self.pty, keys.encode())

    def enter(self, line):
        self.press(line + "\n")

    def expect(self, pattern):
        def look():
            while select.select([self.pty], [], [], 0)[0]:
                self.screen += os.read(self.pty, 4096).decode(errors="replace")
            return re.compile(pattern).search(self.screen, self._seen)

        match = eventually(look)
        self._seen = match.end()
        return match

    def pid(self):
        return int(self.expect(r"pid=(\d+)\.")[1])

    def status(self):
        self.expect(PROMPT)
        self.enter("echo status=$?.")
        status = int(self.expect(r"status=(\d+)\.")[1])
        self.expect(PROMPT)
        return status

    def close(self):
        print(self.screen)
        self.process.send_signal(signal.SIGHUP)  # bash passes it on to its jobs
        os.close(self.pty)
        self.process.wait(PATIENCE)


@pytest.fixture
def shell(tmp_path):
    with contextlib.closing(Shell(tmp_path)) as shell:
        yield shell
        assert "Traceback" not in shell.screen


@pytest.fixture
def run(url, namespace):
    """The start of a command line."""
    dlock = f"{shlex.quote(sys.executable)} -m dlock"
    return f"{dlock} run --url {url} --namespace {namespace} --lease {LONG}"


@pytest.fixture
def client(stage):
    return stage.connect(flavor="threads")


def typed(line, how):
    """dlock leads a job of its own, or shares one with a script."""
    return line if how == "alone" else f"bash -c {shlex.quote(line + '; exit $?')}"


either_way = pytest.mark.parametrize("how", ["alone", "in a script"])


@either_way
def test_the_command_reads_the_terminal_across_ctrl_z_and_fg(shell, run, client, how):
    shell.enter(typed(f"{run} name -- {ECHOES}", how))
    pid = shell.pid()
    shell.enter("one")
    shell.expect("got one")
    shell.press(CTRL_Z)
    shell.expect("resume within")
    shell.expect(f"(?s)Stopped.*{PROMPT}")
    assert state(pid) == "T"
    shell.enter("fg")
    eventually(lambda: os.tcgetpgrp(shell.pty), pid)
    shell.enter("two")
    shell.expect("got two")
    shell.press(CTRL_D)
    assert shell.status() == 0
    assert not client.lock("name").locked()


@either_way
def test_ctrl_c_arrives_once(shell, run, tmp_path, how):
    (tmp_path / "count.py").write_text("""
import os, signal
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
print(f"pid={os.getpid()}.", flush=True)
signal.sigwait([signal.SIGINT])
raise SystemExit(6 if signal.sigtimedwait([signal.SIGINT], 0.3) else 5)
""")
    shell.enter(typed(f"{run} name -- {shlex.quote(sys.executable)} count.py", how))
    shell.pid()
    shell.press(CTRL_C)
    assert shell.status() == 5


@pytest.mark.parametrize(
    ("how", "reads"), [("alone", False), ("in a script", False), ("in a script", True)]
)
def test_ctrl_c_ends_a_loop(shell, run, client, how, reads):
    shell.enter(typed(f"for i in 1 2; do {run} name -- {ECHOES if reads else SLEEPS}; done", how))
    shell.pid()
    if reads:
        shell.enter("one")
        shell.expect("got one")
    shell.press(CTRL_C)
    assert shell.status() == 130
    assert not client.lock("name").locked()


def test_a_pipeline_takes_turns_at_the_terminal(shell, run):
    asks = "sh -c 'read x; echo $x; while [ ! -e done ]; do sleep 0.02; done'"
    pager = '(read x; echo "piped $x"; read y </dev/tty; echo "pager $y"; touch done)'
    shell.enter(f"{run} name -- {asks} | {pager}")
    shell.enter("one")
    shell.expect("piped one")
    shell.enter("two")
    shell.expect("pager two")
    assert shell.status() == 0


def test_a_background_job_stops_for_the_terminal(shell, run):
    shell.enter(f"set -b; {run} name -- {ECHOES} &")
    pid = shell.pid()
    shell.expect("Stopped")
    assert os.tcgetpgrp(shell.pty) == shell.process.pid
    shell.enter("fg")
    eventually(lambda: os.tcgetpgrp(shell.pty), pid)
    shell.enter("one")
    shell.expect("got one")
    shell.press(CTRL_D)
    assert shell.status() == 0


def test_a_job_that_can_never_have_the_terminal_is_hung_up(shell, run, client):
    with client.lock("name"):
        shell.enter(f"({run} name -- sh -c 'echo pid=$$.; read x </dev/tty' &)")
        shell.expect(PROMPT)
        eventually(client.lock("name").queue_length, 1)
    pid = shell.pid()
    eventually(lambda: gone([pid]) and not client.lock("name").locked())


def test_bg_runs_on_and_leaves_the_terminal_to_the_shell(shell, run, client):
    shell.enter(f"{run} name -- {SLEEPS} | cat")
    pid = shell.pid()
    shell.press(CTRL_Z)
    shell.expect(f"(?s)Stopped.*{PROMPT}")
    assert state(pid) == "T"
    shell.enter("bg")
    eventually(lambda: state(pid), "S")
    shell.enter("kill %1")
    eventually(client.lock("name").locked, False)
    throughout(0.1, lambda: os.tcgetpgrp(shell.pty) == shell.process.pid)


@pytest.mark.parametrize("loss", ["expired", "broken"])
def test_a_suspended_command_never_runs_without_the_lock(shell, run, client, tmp_path, loss):
    script = "trap '' TERM; echo pid=$$.; while [ ! -e lost ]; do :; done; touch ran"
    lease = 3 if loss == "expired" else LONG
    shell.enter(f"{run} --lease {lease} name -- sh -c {shlex.quote(script)}")
    pid = shell.pid()
    shell.press(CTRL_Z)
    shell.expect(f"(?s)Stopped.*{PROMPT}")
    if loss == "broken":
        client.break_lock("name")
    assert client.lock("name").acquire(timeout=PATIENCE)
    assert state(pid) == ("T" if loss == "broken" else None)
    (tmp_path / "lost").touch()
    shell.enter("fg")
    assert shell.status() == 75
    assert not (tmp_path / "ran").exists()


def test_the_terminal_is_usable_after_a_full_screen_command_is_ended(shell, run, client):
    modes = termios.tcgetattr(shell.pty)
    shell.enter(f"{run} name -- sh -c 'stty raw -echo; echo pid=$$.; exec sleep 60'")
    shell.pid()
    client.break_lock("name")
    assert shell.status() == 75
    assert termios.tcgetattr(shell.pty) == modes


def test_a_wait_shows_the_holder_and_the_place_as_text(shell, run, client, enqueue):
    lock = client.lock("[b]\x1b[31m", fair=True)
    with lock:
        ahead = enqueue(lock, lambda: lock.acquire() and lock.release())
        shell.enter(rf"{run} $'[b]\e[31m' -- true")
        shell.expect(rf"#2 in line for '\[b\]\\x1b\[31m', held by \S+:{os.getpid()} for [\d.]+s")
        shell.press(CTRL_C)
        assert shell.status() == 130
        assert lock.queue_length() == 1
    ahead.result()
    assert "\x1b[31m" not in shell.screen
