"""Other ways in which programs run: each is a script in a process of its own."""

import subprocess
import sys
import textwrap

import pytest

from support.waiting import PATIENCE, eventually

pytestmark = pytest.mark.threads

# `bump` and `abump` lose updates unless the lock excludes.
PRELUDE = """
import asyncio, os, sys, threading, time
import dlock
url, namespace = sys.argv[1:3]
client = dlock.Client(url, namespace=namespace, lease=120)
aclient = dlock.asyncio.Client(url, namespace=namespace, lease=120)
lock, alock, count = client.lock("name"), aclient.lock("name"), [0]

def bump(sleep=lambda seconds: time.sleep(seconds)):
    with lock, lock:
        seen = count[0]
        sleep(0.002)
        count[0] = seen + 1

async def abump():
    async with alock, alock:
        seen = count[0]
        await asyncio.sleep(0.002)
        count[0] = seen + 1
"""


@pytest.fixture
def run(url, namespace, client):
    """Runs a script, which has to end in silence and leave the lock free. Returns its output."""

    def run(script, before="", python=sys.executable):
        source = "\n".join(map(textwrap.dedent, (before, PRELUDE, script)))
        done = subprocess.run(
            [python, "-W", "ignore::DeprecationWarning", "-c", source, url, namespace],
            capture_output=True,
            text=True,
            timeout=3 * PATIENCE,
            check=False,
        )
        assert (done.returncode, done.stderr) == (0, ""), done.stderr
        eventually(lambda: not client.lock("name").locked())
        return done.stdout.strip()

    return run


MIXED = """
async def main():
    async with asyncio.TaskGroup() as group:
        for _ in range(10):
            group.create_task(abump())
            group.create_task(asyncio.to_thread(bump))
"""
GREENLETS = """
bump()
{library}
for job in [spawn(bump) for _ in range(19)]:
    {join}
"""
QUIET = "import warnings; warnings.simplefilter('ignore')\n"
# A thread that was running when `threading` was patched fails as it ends, whoever started it.
QUIET += "import sys; sys.unraisablehook = lambda _: None\n"
GEVENT = QUIET + "from gevent import monkey, spawn; monkey.patch_all()"
EVENTLET = QUIET + "from eventlet import monkey_patch, spawn; monkey_patch()"

TWENTY_BUMPS = {
    "TaskGroup and to_thread": ("", MIXED + "asyncio.run(main())"),
    "uvloop": ("import uvloop", MIXED + "uvloop.run(main())"),
    "anyio": (
        "import anyio",
        """
        async def main():
            async with anyio.create_task_group() as group:
                for _ in range(10):
                    group.start_soon(abump)
                    group.start_soon(anyio.to_thread.run_sync, bump)
        anyio.run(main)
        """,
    ),
    "trio's threads": (
        "import trio",
        """
        async def main():
            async with trio.open_nursery() as nursery:
                for _ in range(20):
                    nursery.start_soon(trio.to_thread.run_sync, bump)
        trio.run(main)
        """,
    ),
    "gevent": (GEVENT, GREENLETS.format(library="", join="job.get()")),
    "gevent, patched late": ("", GREENLETS.format(library=GEVENT, join="job.get()")),
    "eventlet": (EVENTLET, GREENLETS.format(library="", join="job.wait()")),
    "eventlet, patched late": ("", GREENLETS.format(library=EVENTLET, join="job.wait()")),
}


@pytest.mark.parametrize(("before", "script"), TWENTY_BUMPS.values(), ids=TWENTY_BUMPS)
def test_no_update_is_lost(run, before, script):
    assert run(textwrap.dedent(script) + "\nprint(count[0])", before) == "20"


HANG_IN_A_GREENLET = """
import logging, socket
import gevent
logging.basicConfig(stream=sys.stdout)
near, far = socket.socketpair()
reading = threading.Event()

def stuck_in_a_read(*_):
    reading.set()
    near.recv(1)

def hold():
    try:
        with client.lock("name", max_hold=1.5):
            stuck_in_a_read()
    except dlock.LockLostError:
        print("the holder was told")

def lead():
    with client.election("leader", max_hold=1.5).start(stuck_in_a_read, retry=True):
        reading.wait()

holder = {start}
reading.wait()
with {rival}:
    print("the rival got in")
    far.close()
    holder.join()
"""


@pytest.mark.parametrize("late", [False, True], ids=["patched first", "patched late"])
@pytest.mark.parametrize(
    ("start", "rival"),
    [
        pytest.param("gevent.spawn(hold)", "lock.hold(15)", id="greenlet"),
        pytest.param("threading.Thread(target=hold); holder.start()", "lock.hold(15)", id="thread"),
        pytest.param("gevent.spawn(lead)", "client.election('leader').lead(15)", id="campaign"),
    ],
)
def test_max_hold_passes_on_a_stuck_greenlets_lock_and_shows_its_stack(run, late, start, rival):
    script = HANG_IN_A_GREENLET.format(start=start, rival=rival)
    output = run(GEVENT + script) if late else run(script, GEVENT)
    assert "the rival got in" in output
    assert "in stuck_in_a_read" in output.partition("without a heartbeat")[2]
    assert ("the holder was told" in output) == ("lead" not in start)


def test_greenlets_with_patched_sockets_alone_are_refused(run):
    before = QUIET + "import gevent.monkey; gevent.monkey.patch_all(thread=False)"
    script = """
        bump()
        def attempt():
            try:
                print(lock.acquire(blocking=False))
            except RuntimeError as error:
                print(error)
        gevent.joinall([gevent.spawn(attempt) for _ in range(20)])
    """
    lines = run(script, before).splitlines()
    assert lines.count("True") <= 1
    assert all(line in ("True", "False") or "patch threads too" in line for line in lines)


def test_an_exit_hook_may_end_a_block(run):
    script = "import atexit; print(lock.__enter__().valid); atexit.register(lock.__exit__, 0, 0, 0)"
    assert run(script) == "True"


def test_an_anyio_cancel_scope_frees_the_lock(run):
    """Unlike asyncio, anyio cancels every await that follows, those of the clean-up too."""
    assert run("""
        import anyio
        async def main():
            with anyio.move_on_after(0.2):
                async with alock:
                    await anyio.sleep_forever()
            async with aclient.lock("name", owner="other").hold(15):
                with anyio.move_on_after(0.2):
                    await alock.acquire()
                while await alock.queue_length():
                    pass
            print("freed")
        anyio.run(main)
    """)


@pytest.mark.parametrize("use", ["await alock.acquire()", "async with alock: pass"])
def test_trio_is_told_what_to_use(run, use):
    assert "under trio or another event loop, use dlock.Client" in run(f"""
        import trio
        async def main():
            try:
                {use}
            except RuntimeError as error:
                print(error)
        trio.run(main)
    """)


def test_trios_tasks_do_not_enter_each_others_holds(run):
    assert "whose event loop this wait would block" in run("""
        import trio
        async def second():
            try:
                lock.acquire()
            except dlock.DeadlockError as error:
                print(error)
        async def first():
            with lock:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(second)
        trio.run(first)
    """)


@pytest.mark.parametrize("fork", ["os.fork", "ctypes.PyDLL(None).fork"], ids=["os", "libc"])
def test_a_daemon_that_forked_twice_locks_for_itself(run, fork):
    """The fork from C runs none of Python's hooks."""
    seen = run(f"""
        import ctypes
        lock.acquire()
        grant = lock.grant
        time.sleep(0.3)
        read, write = os.pipe()
        if {fork}():
            os.read(read, 1)
            assert grant.valid
            sys.exit()
        os.setsid()
        if {fork}():
            os._exit(0)
        print(lock.owned(), grant.valid, lock.acquire(blocking=False), flush=True)
        os.write(write, b"!")
        with lock.hold(15):
            print([party.pid for party in lock.info().holders] == [os.getpid()], flush=True)
        os._exit(0)
    """)
    assert seen.split() == ["False", "False", "False", "True"]


def test_a_fork_inside_a_block_leaves_the_parents_hold(run):
    seen = run("""
        try:
            with lock as grant:
                if child := os.fork():
                    os.waitpid(child, 0)
                    print(grant.valid, lock.locked())
        except dlock.NotOwnerError:
            print("child", flush=True)
    """)
    assert seen.split() == ["child", "True", "True"]


def test_a_fork_while_other_threads_make_clients(run):
    assert (
        run("""
        def churn():
            while running:
                dlock.Client(url)
        lock.acquire()
        running, churner = True, threading.Thread(target=churn)
        sys.setswitchinterval(1e-5)
        churner.start()
        for _ in range(15):
            if not (child := os.fork()):
                sys.exit(lock.owned())
            assert os.waitpid(child, 0)[1] == 0
        running = False
        lock.extend()
        print(lock.locked())
    """)
        == "True"
    )


def test_a_memory_server_is_refused_in_another_process(run):
    assert "memory:// server is in another process" in run("""
        fake = dlock.Client("memory://forked").lock("name")
        if not os.fork():
            try:
                fake.acquire()
            except RuntimeError as error:
                print(error)
            sys.exit()
        os.wait()
    """)


def test_an_exit_hook_that_runs_after_dlocks_can_lock(run):
    before = """
        import atexit
        @atexit.register
        def last():
            try:
                bump()
                asyncio.run(abump())
            except dlock.DlockError as error:
                assert sys.version_info >= (3, 12) and "program is ending" in str(error)
            else:
                assert count == [3]
            print("done")
    """
    assert run("bump()", before) == "done"


def test_a_thread_that_outlives_main_can_lock_or_is_told_why_not(run):
    assert (
        run("""
        def late():
            threading.main_thread().join()
            try:
                bump()
            except dlock.DlockError as error:
                assert sys.version_info >= (3, 12) and "program is ending" in str(error)
            print("done")
        threading.Thread(target=late).start()
    """)
        == "done"
    )


def test_a_hold_is_renewed_when_no_more_threads_can_be_started(run):
    assert "valid" in run("""
        def refuse(_):
            raise RuntimeError("can't start new thread")
        refuse.__globals__["__name__"] = "threading"  # as if it came from there
        bump()
        threading.Thread.start = refuse
        with client.lock("name", lease=1.5) as grant:
            time.sleep(2)
            print(grant)
    """)


def test_a_notebook_holds_from_cell_to_cell(url, namespace, rival, tmp_path, monkeypatch):
    from jupyter_client.manager import KernelManager

    for folder in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(folder, str(tmp_path))
    manager = KernelManager(ip="127.0.0.1")
    manager.start_kernel(stderr=subprocess.DEVNULL)
    kernel = manager.client()
    try:
        kernel.start_channels()
        kernel.wait_for_ready(3 * PATIENCE)

        def cell(source):
            reply = kernel.execute_interactive(source, timeout=PATIENCE)["content"]
            assert reply["status"] == "ok", reply

        cell(PRELUDE.replace("sys.argv[1:3]", repr((url, namespace))))
        cell("assert lock.acquire()")
        cell("assert lock.owned(); bump()")
        assert not rival.acquire(blocking=False)
        cell("lock.release()")
        cell("await asyncio.gather(*(abump() for _ in range(5))); assert count == [6]")
        assert not rival.locked()
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)


def test_a_loop_that_is_slow_to_end_leaves_no_warning(run):
    """`asyncio.run` cancels dlock's tasks, which start again while it waits for its threads."""
    script = """
    async def main():
        await asyncio.gather(abump(), abump())
        asyncio.get_running_loop().run_in_executor(None, time.sleep, 0.3)
    asyncio.run(main())
    print(count[0])
    """
    assert run(script) == "2"
