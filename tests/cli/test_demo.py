"""`dlock demo`, and the manners that all commands share, run the way a user runs them."""

import os
import re
import signal
import subprocess
import sys
from importlib.metadata import version

import pytest
import redis

DLOCK = [sys.executable, "-m", "dlock"]

# The workers import this script too, so each of them gets a lock of its own on the account.
BROKEN_LOCK = """
import os
import dlock
from dlock.cli import main

real = dlock.Client.lock
dlock.Client.lock = lambda self, name, **options: real(
    self, name.replace("account", str(os.getpid())), **options
)
if __name__ == "__main__":
    main()
"""


def run(*args, program=DLOCK, **env):
    env = {**os.environ, "COLUMNS": "80", "PYTHONIOENCODING": "utf-8", "FORCE_COLOR": "", **env}
    return subprocess.run([*program, *args], capture_output=True, text=True, env=env, check=False)


def assert_fails_politely(result, status):
    assert result.returncode == status, result.stderr
    assert "Error: " in result.stderr
    assert "Traceback" not in result.stderr
    assert "hunter2" not in result.stdout + result.stderr


def test_the_demo_tells_its_story_on_a_server_of_its_own():
    # DLOCK_URL names a dead port, and must be ignored. No client may warn of DLOCK_NAMESPACE.
    result = run("demo", DLOCK_NAMESPACE="shop")
    assert (result.returncode, result.stderr) == (0, "")
    out = result.stdout
    assert re.search(r"without the lock +\$4,000 +\$[\d,]+ +\$[\d,]+ lost", out)
    assert re.search(r"with the lock +\$4,000 +\$4,000 +exact", out)
    assert len(re.findall(r"^ +[ABCD] .*█", out, re.MULTILINE)) == 5 * 4
    in_line, gated = map(int, re.findall(r"after [\d,]+ ms, behind (\d+) of the flood's 30", out))
    assert gated < 15 < in_line
    assert re.search(r"A █+X░+", out)
    assert re.search(r"B took over [\d,]+ ms after the kill", out)
    old, new = re.search(r"from (\d+) to (\d+)", out).groups()
    assert int(old) < int(new)
    assert "\x1b" not in out
    assert max(map(len, out.splitlines())) <= 80


def test_a_given_server_is_left_as_it_was_found(start_server):
    server = start_server()
    with redis.Redis.from_url(server.url) as admin:
        admin.set("bystander", 1)
        admin.execute_command("ACL SETUSER ann on >hunter2 ~shop:* &* +@all")
        url = server.url.replace("redis://", "valkey://ann:hunter2@")
        result = run("demo", "--url", url, "--namespace", "shop", PYTHONIOENCODING="ascii")
        assert (result.returncode, result.stderr) == (0, "")
        assert admin.keys() == [b"bystander"]
    assert "hunter2" not in result.stdout
    assert re.search(r"A #+X~+", result.stdout)


def test_a_wrong_locked_balance_fails_the_demo(tmp_path):
    script = tmp_path / "broken.py"
    script.write_text(BROKEN_LOCK)
    result = run("demo", program=[sys.executable, script])
    assert_fails_politely(result, 1)
    assert "but $4,000 was deposited" in result.stderr


def test_ctrl_c_is_quiet_and_cleans_up(start_server):
    server = start_server()
    with subprocess.Popen(
        [*DLOCK, "demo", "--url", server.url],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # noqa: PLW1509
    ) as demo:
        next(line for line in demo.stdout if line.startswith(b"2. "))
        os.killpg(demo.pid, signal.SIGINT)  # as a terminal does
        _, errors = demo.communicate()  # returns once the workers have gone too
    assert (demo.returncode, errors) == (130, b"")
    with redis.Redis.from_url(server.url) as admin:
        assert admin.keys() == []


def test_an_unreachable_server_exits_69(dead_url):
    result = run("demo", "--url", dead_url.replace("//", "//:hunter2@"))
    assert_fails_politely(result, 69)
    assert result.stdout == ""


@pytest.mark.parametrize(
    "args",
    [
        ["nonsense"],
        ["demo", "--nonsense"],
        ["demo", "--url", "memory://name"],
        ["demo", "--url", "ftp://:hunter2@{address}"],
        ["demo", "redis://:hunter2@{address}"],
        ["demo", "redis://{address}?password=hunter2"],
        ["redis://:hunter2@{address}"],
    ],
    ids=" ".join,
)
def test_bad_usage_exits_2(args, dead_url):
    address = dead_url.removeprefix("redis://")
    assert_fails_politely(run(*(arg.format(address=address) for arg in args)), 2)


def test_version():
    assert run("--version").stdout == f"dlock {version('dlock-redis')}\n"


def test_help_lists_the_commands_without_loading_them():
    result = run("--help", program=[sys.executable, "-v", "-m", "dlock"])
    assert "demo" in result.stdout
    assert "import 'dlock.cli'" in result.stderr
    assert not re.search(r"import '(rich|dlock\.cli\.demo)'", result.stderr)
