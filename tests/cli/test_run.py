"""`dlock run` without a terminal: options, exit statuses, signals, and the loss of the lock."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

from dlock.cli import main
from support import kinds
from support.processes import Child
from support.waiting import LONG, PATIENCE, SLACK, STEADY, eventually, takes, throughout

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc or Linux's signals")

# Commands that run until their input ends, so that none outlives a failed test.
HOLDS = "echo $$; read _"
STUBBORN = "trap '' TERM; exec 3<&0; cat <&3 & echo $$ $!; wait"


def state(pid):
    """The letter that ps shows. A zombie is as good as gone."""
    try:
        letter = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except (FileNotFoundError, ProcessLookupError):
        return None
    return None if letter in "ZX" else letter


def gone(pids):
    return not any(map(state, pids))


class Run(Child):
    def __init__(self, argv, **options):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self.process = subprocess.Popen(argv, text=True, start_new_session=True, **pipes, **options)

    def line(self):
        return self.process.stdout.readline().strip()

    def pids(self):
        pids = [int(word) for word in self.line().split()]
        assert pids, self.process.stderr.read()
        return pids

    def finish(self, text=""):
        self.out, self.err = self.process.communicate(text, PATIENCE)
        assert "Traceback" not in self.err
        return self.process.returncode

    def wait(self):
        """Unlike `finish`, it leaves the command's input open until dlock has ended."""
        self.process.wait(PATIENCE)
        return self.finish()

    def close(self):
        self.kill()
        for pipe in self.process.stdin, self.process.stdout, self.process.stderr:
            pipe.close()


@pytest.fixture
def run(_cleanup, url, namespace):
    """`run("-n", sh="exit 3")` starts dlock on the lock "name"."""

    def start(*args, sh=None, before=(), server=url, **options):
        argv = [*before, sys.executable, "-m", "dlock", "run", "--url", server]
        argv += ["--namespace", namespace, "--lease", str(LONG), *map(str, args)]
        argv += ["name", "--", "sh", "-c", sh] if sh else []
        return _cleanup(Run(argv, **options))

    return start


@pytest.fixture
def client(stage):
    return stage.connect(flavor="threads")


@pytest.fixture
def lock(client):
    return client.lock("name", fair=True)


def test_the_command_has_the_lock_its_token_and_our_files(run, client):
    name = "é {*}\n\x1b[31m"
    script = 'echo $DLOCK_TOKEN; cat; printf %s "$DLOCK_NAME" >&2; printf "<%s>" "$@"; exit 3'
    job = run(name, "-x", "--", "sh", "-c", script, "sh", "-n", "--", "$HOME *", "")
    token = int(job.line())
    (holder,) = client.info(name).holders
    assert (holder.token, holder.pid) == (token, job.pid)
    assert job.finish("input") == 3
    assert (job.out, job.err) == ("input<-n><--><$HOME *><>", name)
    assert not client.lock(name).locked()


def test_a_gate_gets_the_limits_the_key_and_the_priority(run, client):
    gate, limits = client.gate("name", 2, per_key=1), ["--permits", 2, "--per-key", 1]
    gate.acquire(key="a")
    job = run("--gate", *limits, "--rate", "9/m", "--key", "a", "--priority", 7, sh="exit 3")
    eventually(gate.queue_length, 1)
    assert [(it.key, it.priority) for it in gate.info().waiters] == [("a", 7)]
    stats = gate.stats()
    assert (stats.permits, stats.per_key, stats.rate) == (2, 1, (9, 60))
    gate.release()
    assert job.finish() == 3
    assert gate.stats().running == 0


def test_a_gate_keeps_a_permit_for_at_least(run, client):
    job = run("--gate", "--per-key", 1, "--key", "a", "--hold-at-least", "1m", sh="true")
    assert job.finish() == 0
    gate = client.gate("name", None, per_key=1)
    assert [gate.acquire(False, key=key) for key in "ab"] == [False, True]


@linux
def test_the_command_inherits_just_what_it_would_without_dlock(run):
    script = "exec 2>&-; env | grep -v ^DLOCK_ | sort; ls /dev/fd/"
    argv = ["env", "sh", "-c", f"{script}; exec grep -E '^Sig(Blk|Ign)' /proc/self/status"]
    before = ["sh", "-c", "trap '' HUP USR1; exec 7</dev/null <&-; exec \"$@\"", "sh"]
    env = {key: value for key, value in os.environ.items() if not key.startswith(("LANG", "LC_"))}
    job = run("name", "--", *argv, before=before, env=env)
    plain = subprocess.run([*before, *argv], env=env, capture_output=True, text=True, check=True)
    assert job.finish() == 0
    assert job.out == plain.stdout


@pytest.mark.parametrize(
    ("argv", "status", "message"),
    [
        (["no-such-command\x1b"], 127, "'no-such-command\\x1b': command not found"),
        ([""], 127, "command not found"),
        ([os.devnull], 126, "Permission denied"),
        (["sh", "-c", "kill -KILL $$"], 137, ""),
    ],
)
def test_exit_statuses_are_a_shells(run, lock, argv, status, message):
    job = run("name", "--", *argv)
    assert job.finish() == status
    assert message in job.err
    assert not lock.locked()


def test_a_script_without_an_interpreter_line_is_run_by_sh(run, tmp_path):
    files = {
        "denied/job": (0o644, "echo denied"),
        "first/job": (0o755, 'printf "<%s>" "$0" "$@"; exit 3'),
        "later/job": (0o755, "#!/bin/sh\necho later"),
        "foreign/job": (0o755, "\x7fELF\0\necho foreign"),
    }
    for name, (mode, text) in files.items():
        (file := tmp_path / name).parent.mkdir()
        file.write_text(text)
        file.chmod(mode)
    options = {"cwd": tmp_path, "env": os.environ | {"PATH": "missing:denied:first:later"}}
    jobs = [run("name", it, "-h", "a b", **options) for it in ("job", "first/job", "foreign/job")]
    script = 3, "<first/job><-h><a b>"
    assert [(job.finish(), job.out) for job in jobs] == [script, script, (126, "")]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("name", "COMMAND"),
        ("name -n --", "COMMAND"),
        ("name -l ls", "No such option"),
        ("name -c", "requires an argument"),
        ("name -c echo a", "one command line"),
        ("name -c a -c b", "one command line"),
        ("-w nan name true", "not a time"),
        ("--lease 50ms name true", "from 0.1s to 7d"),
        ("--lease 10 --grace 1m name true", "--lease 120s or more"),
        ("--max-hold 0 name true", "'--max-hold': it must be from"),
        ("--max-hold -1 name true", "not a time"),
        ("--max-hold inf name true", "not a time"),
        ("-s --permits 2 name true", "only one of"),
        ("-n -w 1 name true", "only one of"),
        ("--permits 0 name true", "permits must be"),
    ],
)
def test_bad_usage_is_refused(args, message):
    result = CliRunner().invoke(main, ["run", *args.split()])
    assert result.exit_code == 2
    assert message in result.output


@pytest.mark.parametrize(
    ("args", "status", "wait"), [(["-n"], 1, 0), (["-w", "700ms", "-E", 9], 9, 0.7)]
)
def test_a_busy_lock_is_given_up_in_silence(run, lock, args, status, wait):
    with lock, takes(at_least=wait):
        job = run(*args, sh="echo ran")
        assert (job.finish(), job.out, job.err) == (status, "", "")
        assert lock.queue_length() == 0


def test_verbose_tells_the_wait_the_status_and_the_cooldown(run, client):
    name = "a\n\x1b[31m"
    with client.lock(name, fair=True):
        args = "--verbose", "--hold-at-least", "3.5d", name, "-c", "echo $DLOCK_TOKEN | cat; exit 3"
        job = run(*args, env=os.environ | {"SHELL": "sh"})
        line = job.process.stderr.readline()
    shown = re.escape(repr(name))
    assert re.fullmatch(
        rf"dlock: #1 in line for {shown}, held by \S+:{os.getpid()} for \S+\n", line
    )
    assert job.finish() == 3
    story = (
        rf"acquired after \S+, token {int(job.out)}",
        r"the command exited with 3 after \S+",
        "cooling down, 3d12h left",
    )
    assert re.fullmatch("".join(f"dlock: {shown}: {line}\n" for line in story), job.err)


def test_an_unavailable_server_is_69(run, dead_url):
    job = run(sh="echo ran", server=dead_url.replace("//", "//:hunter2@"))
    assert (job.finish(), job.out) == (69, "")
    assert "unavailable" in job.err
    assert "hunter2" not in job.err


def test_waiters_run_in_arrival_order(run, lock):
    jobs = []
    with lock:
        for place in 1, 2:
            jobs.append(run(sh="echo $DLOCK_TOKEN"))
            eventually(lock.queue_length, place)
    assert [job.finish() for job in jobs] == [0, 0]
    assert int(jobs[0].out) < int(jobs[1].out)


@pytest.mark.parametrize(
    ("args", "make"),
    [
        (["-s"], lambda client: client.rwlock("name").read),
        (["--permits", 2, "--no-fair"], lambda client: client.semaphore("name", 2)),
        (["--owner", "job-42"], lambda client: client.lock("name", owner="job-42")),
    ],
)
def test_readers_permits_and_owners_share(run, client, args, make):
    with make(client):
        assert run("-n", *args, sh="exit 7").finish() == 7


def test_hold_at_least_outlasts_dlock_and_a_failed_command(run, lock):
    assert run("--hold-at-least", "1h", sh="sleep 0.5; exit 3").finish() == 3
    (holder,) = lock.info().holders
    assert 3600 - PATIENCE < holder.expires_in < 3600 - 0.4


def test_a_command_may_outlast_the_lease_and_hold_at_least(run, lock):
    job = run("--lease", STEADY, "--hold-at-least", "100ms", sh=f"sleep {STEADY + 0.2}")
    assert (job.finish(), job.err) == (0, "")
    assert not lock.locked()


def test_it_starts_without_rich(run):
    job = run(sh="true", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert job.finish() == 0
    assert " redis\n" in job.err
    assert " rich\n" not in job.err


def test_signals_are_forwarded_and_the_lock_is_kept_to_the_end(run, lock):
    names = "HUP", "INT", "QUIT", "TERM", "USR1", "USR2", "WINCH"
    script = f"""
import signal
numbers = [signal.Signals["SIG" + name] for name in {names}]
signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
print("ready", flush=True)
for _ in numbers:
    print(signal.sigwait(numbers).name, flush=True)
input()
"""
    job = run("name", "--", sys.executable, "-c", script)
    assert job.line() == "ready"
    for name in names:
        job.signal(signal.Signals[f"SIG{name}"])
        assert job.line() == f"SIG{name}"
    assert lock.locked()
    assert job.finish("\n") == 0
    assert not lock.locked()


@linux
def test_the_lock_is_kept_while_a_grandchild_cleans_up(run, lock):
    cleans = "trap 'echo cleaning; read _ <&3; exit' TERM; echo $$; while :; do sleep 0.05; done"
    job = run("name", "--", "sh", "-c", 'exec 3<&0; echo $$; sh -c "$0"; exit', cleans)
    shell, _ = job.pids(), job.pids()
    job.signal(signal.SIGTERM)
    assert job.line() == "cleaning"
    eventually(lambda: gone(shell))
    assert not lock.acquire(timeout=0.3)
    assert job.finish() == 143
    assert not lock.locked()


@linux
def test_what_is_left_running_is_ended_unless_it_has_its_own_session(run):
    daemonize = "echo $(setsid -f sh -c 'echo $$; exec cat >/dev/null')"
    job = run("--grace", "50ms", sh=f"exec 3<&0; cat <&3 & echo $!; {daemonize}")
    left, daemon = job.pids(), job.pids()
    assert job.process.wait(PATIENCE) == 0
    assert gone(left)
    assert not gone(daemon)
    job.finish()
    assert "setsid" in job.err


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_wait_and_leaves_the_queue(run, lock, number):
    with lock:
        job = run(sh="echo ran")
        eventually(lock.queue_length, 1)
        job.signal(number)
        assert (job.finish(), job.out, job.err) == (128 + number, "", "")
        assert lock.queue_length() == 0


def test_under_nohup_a_hangup_does_nothing(run, lock):
    with lock:
        job = run(sh=f"{HOLDS}; kill -HUP $$", before=["nohup"])
        eventually(lock.queue_length, 1)
        job.signal(signal.SIGHUP)
    job.pids()
    job.signal(signal.SIGHUP)
    assert job.finish() == 0


@linux
def test_a_broken_lock_brings_term_and_then_kill_to_every_descendant(run, client):
    # timeout(1) moves to a process group of its own.
    polite = "trap 'echo TERM; exit' TERM; echo $$; while :; do sleep 0.05; done"
    script = 'timeout 60 sh -c "$0" & timeout 60 sh -c "$1"; exit'
    job = run("--grace", 1, "name", "--", "sh", "-c", script, polite, STUBBORN)
    pids = job.pids() + job.pids()
    with takes(at_least=1):
        client.break_lock("name")
        assert job.process.wait(PATIENCE) == 75
    assert gone(pids)
    job.finish()
    assert "TERM" in job.out
    assert job.err.count("dlock: ") == 1


def test_a_loss_that_only_the_release_finds_is_75(run, server, namespace):
    job = run("--verbose", sh=HOLDS)
    job.pids()
    server.redis.delete(*server.keys(namespace))
    assert job.finish("\n") == 75
    assert "lost the lock" in job.err.splitlines()[-1]


@linux
@pytest.mark.parametrize("fault", ["cut off", "frozen"])
def test_the_command_is_gone_before_the_next_holder_enters(run, proxy, lock, fault):
    job = run("--lease", 3, sh=STUBBORN, server=proxy.url)
    pids = job.pids()
    proxy.blackhole() if fault == "cut off" else job.pause()
    assert lock.acquire(timeout=PATIENCE)
    assert gone(pids)
    job.resume()
    assert job.wait() == 75
    assert lock.locked()


KINDS = {
    "write": [],
    "read": ["--shared"],
    "semaphore": ["--permits", 1],
    "gate": ["--gate", "--permits", 1],
}


@linux
@pytest.mark.parametrize(("kind", "args"), [*KINDS.items(), ("write", ["--owner", "job-42"])])
def test_max_hold_passes_the_lock_on_as_soon_as_a_hung_command_is_dead(run, client, kind, args):
    rival = kinds.obstacle(client, kind, "name")
    job = run(*args, "--max-hold", 1, "--grace", 1, sh=STUBBORN)
    pids = job.pids()
    with takes(at_least=1, at_most=2 + SLACK):
        assert rival.acquire(timeout=PATIENCE)
    assert gone(pids)
    assert job.wait() == 75
    assert job.err == "dlock: 'name': --max-hold 1s has passed; ending the command\n"


def test_max_hold_gives_the_command_its_full_time_after_a_wait_and_then_term(run, lock):
    script = "trap 'echo TERM; exit 0' TERM; while :; do sleep 0.05; done"
    with lock:
        job = run("--lease", 2, "--grace", "500ms", "--max-hold", 3, sh=script)
        eventually(lock.queue_length, 1)
        time.sleep(1)
        released = time.monotonic()
    assert job.line() == "TERM"
    assert 3 <= time.monotonic() - released < 3 + SLACK
    assert job.wait() == 75
    assert "--max-hold" in job.err
    assert not lock.locked()


@linux
def test_a_command_that_ends_within_max_hold_keeps_its_status(run):
    job = run("--max-hold", 2, "--grace", "1m", sh="exec 3<&0; cat <&3 & echo $!; exit 3")
    left = job.pids()
    assert job.wait() == 3
    assert gone(left)
    assert "--max-hold" not in job.err


@linux
def test_max_hold_ends_the_command_of_a_stopped_dlock(run, lock):
    job = run("--max-hold", 1, "--grace", "200ms", sh=STUBBORN)
    pids = job.pids()
    job.pause()
    eventually(lambda: gone(pids))
    assert lock.locked()
    job.resume()
    assert job.wait() == 75
    assert "--max-hold" in job.err
    assert not lock.locked()


@linux
def test_max_hold_frees_the_lock_of_a_dlock_that_is_stuck_on_a_full_stderr(run, lock):
    job = run("--lease", 2, "--max-hold", 1, sh="trap '' TERM; echo $$; exec yes >&2")
    pids = job.pids()
    assert lock.acquire(timeout=PATIENCE)
    assert gone(pids)
    assert job.process.poll() is None
    assert job.finish() == 75


def test_hold_at_least_outlasts_max_hold(run, lock):
    assert run("--max-hold", "100ms", "--hold-at-least", "1h", sh=HOLDS).wait() == 75
    (holder,) = lock.info().holders
    assert holder.cooling_down
    assert holder.expires_in > 3600 - PATIENCE


@pytest.mark.parametrize(
    "args", [["-n"], ["-w", "100ms"], ["-n", *KINDS["semaphore"]], ["-n", *KINDS["gate"]]]
)
def test_replicas_that_skip_with_status_0_wait_out_a_restart_and_one_runs(run, start_server, args):
    url, args = start_server().url, [*args, "-E", 0, "--restart-grace", 4]
    jobs = [run(*args, sh="echo ran; read _; exit 3", server=url) for _ in range(3)]
    eventually(lambda: [job.process.poll() for job in jobs].count(0), 2)
    outcomes = sorted((job.finish(), job.out) for job in jobs)
    assert outcomes == [(0, ""), (0, ""), (3, "ran\n")]


def test_a_signal_ends_the_wait_for_a_restart(run, start_server):
    job = run("-n", "-E", 0, "--restart-grace", "1h", sh="echo ran", server=start_server().url)
    assert "has just started" in job.process.stderr.readline()
    job.signal(signal.SIGTERM)
    assert (job.finish(), job.out) == (143, "")


# Each but the first is in a group of its own: under timeout(1), a shell's job, and an orphan.
SCATTERED = """
exec 3<&0; echo $PPID
sh -c "$0" <&3 &
timeout 60 sh -c "$0" <&3 &
bash -c 'set -m; sh -c "$0" & wait' "$0" <&3 &
(timeout 60 sh -c "$0" <&3 &)
wait
"""


def scatter(run, **options):
    """The job, its watchdog, and the processes that it has started."""
    job = run("name", "--", "sh", "-c", SCATTERED, STUBBORN, **options)
    (watchdog,) = job.pids()
    return job, watchdog, [pid for _ in range(4) for pid in job.pids()]


def kill_switches(watchdog):
    """How many pipes the watchdog has set to signal somebody."""
    count = 0
    for file in Path(f"/proc/{watchdog}/fdinfo").iterdir():
        with contextlib.suppress(OSError):
            count += bool(int(file.read_text().split()[3], 8) & os.O_ASYNC)
    return count // 2


@linux
def test_every_descendant_dies_with_a_killed_dlock(run):
    job, watchdog, pids = scatter(run)
    job.kill()
    eventually(lambda: gone([watchdog, *pids]))


@linux
def test_a_killed_watchdogs_descendants_are_gone_before_the_next_holder_enters(run, lock, enqueue):
    job, watchdog, pids = scatter(run)
    waiter = enqueue(lock, lambda: lock.acquire() and gone(pids))
    os.kill(watchdog, signal.SIGKILL)
    assert waiter.result()
    assert job.wait() == 137
    assert "the watchdog process died" in job.err


@linux
def test_every_descendant_dies_when_dlock_and_the_watchdog_are_killed_together(run):
    job, watchdog, pids = scatter(run)
    eventually(
        lambda: kill_switches(watchdog) > len(set(map(os.getpgid, pids)))
    )  # the first has two
    job.pause()  # so that neither can act on the other's death
    os.kill(watchdog, signal.SIGKILL)
    job.kill()
    eventually(lambda: gone(pids))


@linux
def test_a_child_that_dlock_was_started_with_is_spared(run):
    script = 'exec 3<&0; timeout 60 cat <&3 & echo $!; exec "$@"'
    job = run(sh="echo $PPID; read _", before=["sh", "-c", script, "sh"])
    helper, (watchdog,) = job.pids(), job.pids()
    os.kill(watchdog, signal.SIGKILL)
    assert job.process.wait(PATIENCE) == 137
    assert not gone(helper)


def test_a_failed_release_keeps_the_commands_status(run, start_server):
    server = start_server()
    job = run(sh=f"{HOLDS}; exit 3", server=server.url)
    job.pids()
    server.redis.execute_command("ACL", "SETUSER", "default", "-@scripting")
    assert job.finish() == 3
    assert "left to its lease" in job.err


@pytest.mark.parametrize("fault", ["pause", "kill"])
@pytest.mark.parametrize("args", [[], KINDS["gate"], ["--owner", "a", "--hold-at-least", "1m"]])
def test_an_outage_at_the_end_soon_gives_the_commands_status(run, start_server, fault, args):
    server = start_server()
    job = run(*args, sh=f"{HOLDS}; exit 3", server=server.url)
    job.pids()
    getattr(server, fault)()
    with takes(at_most=1 + SLACK):
        assert job.finish() == 3
    assert job.err.count("dlock: ") == 1
    assert "left to its lease" in job.err


def test_a_cooldown_beyond_the_lease_reaches_redis_after_an_outage(run, start_server, stage):
    server = start_server()
    job = run("--hold-at-least", "1h", sh=HOLDS, server=server.url)
    job.pids()
    server.pause()
    print(file=job.process.stdin, flush=True)
    throughout(2, lambda: job.process.poll() is None)
    server.resume()
    assert (job.finish(), job.err) == (0, "")
    (holder,) = stage.connect(server.url, flavor="threads").info("name").holders
    assert holder.expires_in > 3600 - 2 * PATIENCE


def test_a_release_that_hangs_can_be_interrupted(run, proxy):
    job = run("--hold-at-least", "1h", sh=HOLDS, server=proxy.url)
    job.pids()
    proxy.blackhole()
    sent = proxy.scripts()
    print(file=job.process.stdin, flush=True)
    eventually(lambda: proxy.scripts() > sent)
    eventually(lambda: job.signal(signal.SIGTERM) or job.process.poll() is not None)
    job.finish()
    assert "left to its lease" in job.err
