"""The examples run. Each checks its own result, but for the recipes, which are servers."""

import contextlib
import http.client
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from support.processes import Service, reserve_port
from support.waiting import PATIENCE, STARTUP, eventually

ROOT = Path(__file__).parents[2]
RECIPES = ROOT / "docs" / "examples" / "frameworks"


@pytest.mark.parametrize(
    "example", sorted((ROOT / "docs" / "examples").glob("*.py")), ids=lambda path: path.name
)
def test_an_example_runs(example, url, tmp_path):
    done = subprocess.run(
        [sys.executable, example],
        env=os.environ | {"DLOCK_URL": url, "PYTHONPATH": str(ROOT)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=50,
        check=False,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout


def serve(directory, *argv, **options):
    return Service(directory, "-m", *argv, path=[ROOT, RECIPES], **options)


def peak(results):
    """The most that ran at once."""
    return max(sum(a["start"] <= b["start"] < a["end"] for a in results) for b in results)


@pytest.fixture
def locks(stage, url, monkeypatch):
    """A client that sees the recipes' locks."""
    monkeypatch.setenv("DLOCK_URL", url)
    return stage.connect(flavor="threads", namespace="examples")


@pytest.mark.threads
@pytest.mark.timeout(3 * STARTUP)
@pytest.mark.parametrize("pool", ["prefork", "threads"])
def test_the_celery_recipe(pool, locks, start_server, worker, namespace, monkeypatch, tmp_path):
    monkeypatch.setenv("CELERY_BROKER_URL", start_server().url)
    argv = f"celery -A celery_app worker --pool {pool} --concurrency 3 --without-mingle".split()
    argv.append("--loglevel=info")
    with contextlib.closing(serve(tmp_path, *argv)) as service:
        caller = worker()
        source = "import sys; sys.path.append(path); from celery_app import *"
        caller.start(source, path=str(RECIPES), name=namespace, patience=PATIENCE).result(STARTUP)
        service.wait_for_log(" ready.")

        def run_three(task, obstacle, **permits):
            """All three wait, each in a process or thread of its own, and are let go together."""
            with obstacle.hold(**permits):
                caller(f"calls = [{task}.delay(name, 0.05) for _ in range(3)]")
                eventually(obstacle.queue_length, 3)
                pids = {party.pid for party in obstacle.info().waiters}
                assert len(pids) == (3 if pool == "prefork" else 1)
            return caller("[call.get(patience) for call in calls]")

        account, gate = locks.lock(f"account:{namespace}"), locks.semaphore(f"jobs:{namespace}", 2)
        assert peak(run_three("sync_account", account)) == 1
        assert peak(run_three("run_job", gate, permits=2)) <= 2
        assert (account.locked(), gate.available()) == (False, 2)

        if pool == "threads":  # It has no time limits, and no processes to hand over between.
            return
        caller("call = sync_account.apply_async([name, 600], soft_time_limit=0.5)")
        assert "SoftTimeLimitExceeded" in caller("repr(call.get(patience, propagate=False))")
        eventually(account.locked, False)

        # The second half waits in a queue that no worker reads yet, and outlasts the first worker.
        export = locks.lock(f"export:{namespace}")
        assert caller("second = start_export.delay(name, 'later').get(patience); second")
        assert caller("start_export.delay(name).get(patience)") is None
        service.stop()
        (holder,) = export.info().holders
    with contextlib.closing(serve(tmp_path, *argv, "--pool=solo", "--queues=later")) as service:
        service.wait_for_log(" ready.")
        assert str(holder.token) in caller("app.AsyncResult(second).get(patience)")
        assert not export.locked()


def test_the_fastapi_recipe(locks, namespace, spawn, enqueue, tmp_path):
    def post(path):
        link = http.client.HTTPConnection(*listener.getsockname(), timeout=PATIENCE)
        with contextlib.closing(link):
            link.request("POST", path)
            response = link.getresponse()
            return response.status, json.load(response)

    def results(calls):
        statuses, bodies = zip(*[call.result() for call in calls], strict=True)
        assert set(statuses) == {200}
        assert [body["token"] for body in bodies] == sorted({body["token"] for body in bodies})
        return bodies

    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(reserve_port())
        listener.listen()
        argv = "uvicorn", "fastapi_app:app", "--fd", str(listener.fileno())
        service = serve(tmp_path, *argv, pass_fds=[listener.fileno()])
        stack.callback(service.close)
        service.wait_for_log("Application startup complete")

        account = locks.lock("account:42")
        ways = ["sync-dependency", "async-dependency", "sync", "async"]
        with account:
            calls = [enqueue(account, post, f"/accounts/42/{way}?seconds=0.02") for way in ways * 2]
        assert (peak(results(calls)), account.locked()) == (1, False)

        # An idle pool thread that has just acquired for one request takes up the next.
        calls = [spawn(post, "/accounts/42/sync-dependency?seconds=0.01") for _ in range(12)]
        assert {call.result()[0] for call in calls} == {200}
        assert (peak([call.result()[1] for call in calls]), account.locked()) == (1, False)

        gate, path = locks.semaphore(f"jobs:{namespace}", 2), f"/tenants/{namespace}/jobs"
        with gate.hold(permits=2):
            calls = [enqueue(gate, post, f"{path}?seconds=0.02") for _ in range(3)]
            assert post(path) == (429, {"detail": "QueueFull"})
        assert peak(results(calls)) <= 2

        export = locks.lock(f"export:{namespace}")
        with locks.lock("printer"):  # keeps the background task from finishing
            assert post(f"/exports/{namespace}")[0] == 202
            assert post(f"/exports/{namespace}")[0] == 409
        eventually(export.locked, False)

        service.stop()
        assert "Application shutdown complete" in service.log()
        assert "Traceback" not in service.log()
