"""`dlock ls`, `show` and `top`, and the manners that the operator's commands share."""

import contextlib
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import termios

import pytest
from rich.cells import cell_len

from dlock.cli._text import span
from support.commands import Commands, Terminal
from support.waiting import PATIENCE, eventually

pytestmark = pytest.mark.threads

PARTY = ["id", "owner", "mode", "count", "token", "host", "pid", "thread", "age", "expires_in"]
PARTY += ["key", "priority", "cooling_down"]
NASTY = "[red]a[/]\x1b[2J\n\r\x7f\x9b\u202e\u2066\udc80\\:smile:"
SPELLED = r"[red]a[/]\x1b[2J\n\r\x7f\u009b\u202e\u2066\udc80\\:smile:"
COMMANDS = [["ls"], ["show", "a"], ["top"], ["break", "-y", "a"], ["deadlocks"], ["doctor"]]
COMMANDS += [["limit", "a"]]


@pytest.fixture
def cli(url, namespace):
    return Commands(url, namespace)


def rows(text):
    return [re.split(r"  +", line.strip()) for line in text.splitlines()]


def test_nothing_in_use(cli):
    result = cli("ls")
    assert (result.stdout, "Nothing is in use" in result.stderr) == ("", True)
    assert cli.json("ls") == cli.json("top") == []
    assert "0 names, 0 holders, 0 waiters" in cli("top").stdout
    assert "not in use" in cli("show", "a", status=1).stderr
    assert cli.json("show", "a", status=1) is None


def test_ls_sums_up_every_kind(cli, client, spawn, enqueue):
    client.lock("a", owner="job-1").acquire()
    enqueue(client.lock("a"), client.lock("a").acquire)
    for _ in range(2):
        spawn(client.rwlock("b").read.acquire).result()
    client.semaphore("c", 5).acquire(permits=2)
    client.latch("d", 3).count_down()
    client.barrier("e", 2).abort()
    spawn(client.barrier("f", 4).wait)
    eventually(lambda: client.info("f"))
    client.latch("g", 1).count_down()
    with client.election("h", "blue").lead():
        heading, *table = rows(cli("ls").stdout)
    assert heading == ["NAME", "KIND", "STATE", "HOLDER", "HELD", "WAITING", "LONGEST"]
    assert [(*row[:3], row[5]) for row in table] == [
        ("a", "lock", "held", "1"),
        ("b", "lock", "2 readers", "-"),
        ("c", "semaphore", "2/5 permits", "-"),
        ("d", "latch", "2 to go", "-"),
        ("e", "barrier", "broken", "-"),
        ("f", "barrier", "1/4 here", "1"),
        ("g", "latch", "open", "-"),
        ("h", "election", "led by blue", "-"),
    ]
    here = f"{socket.gethostname()}:{os.getpid()}"
    assert [row[3] for row in table[:2]] == [f"{here} job-1", f"{here} harness +1"]
    assert [info["name"] for info in cli.json("ls", "[bc]")] == ["b", "c"]


def test_show_and_the_shape_of_a_name(cli, client, actor, enqueue):
    lock, sleeper = client.lock("a"), actor()
    sleeper(lock.acquire)
    sleeper.start(lock.condition("ready").wait)
    lock.acquire()
    lock.acquire()
    for owner in ("first", "second"):
        enqueue(lock, client.lock("a", owner=owner, fair=True).acquire)

    shown = cli.json("show", "a")
    for info in (shown, *cli.json("ls"), *cli.json("top")):
        assert list(info) == ["name", "kind", "holders", "waiters", "conditions", "state"]
        for party in (*info["holders"], *info["waiters"], *info["conditions"]["ready"]):
            assert list(party) == PARTY
    assert [(it["token"], it["count"]) for it in shown["holders"]] == [(lock.token, 2)]
    assert [(it["owner"], it["token"]) for it in shown["waiters"]] == [
        ("first", None),
        ("second", None),
    ]
    story = rf"a: lock, held.*1 holder.*{lock.token}.*2 waiters.*first.*second.*condition ready"
    assert re.match(story, cli("show", "a").stdout, re.DOTALL)


def test_a_hold_that_was_released_for_later_is_cooling_down(cli, client):
    lock = client.lock("a")
    lock.acquire()
    lock.release_after(3.5 * 86400)
    for command in ("ls", "top"):
        row = dict(zip(*rows(cli(command).stdout)[-2:], strict=True))
        assert (row["STATE"], row["COOLDOWN"]) == ("cooling down", "3d12h")
        assert row["HOLDER"] == f"{socket.gethostname()}:{os.getpid()}"
    assert "1 name, 0 holders, 1 cooling down, 0 waiters" in cli("top").stdout
    assert "cooling down, 3d12h left" in cli("show", "a").stdout
    (holder,) = cli.json("show", "a")["holders"]
    assert (holder["cooling_down"], holder["owner"]) == (True, f"released {holder['id']}")
    assert "cooling down, 3d12h left" in cli("break", "-y", "a").stdout


def test_live_holders_are_told_from_those_that_cool_down(cli, client, spawn):
    for lock in client.rwlock("a").read, client.semaphore("b", 5), client.gate("c", 5):
        for days in 1.5, 2.5:
            lock.acquire()
            lock.release_after(days * 86400)
        spawn(lock.acquire).result()
    cooling = "2 cooling down"
    table = rows(cli("ls").stdout)[1:]
    states = [f"{live}, {cooling}" for live in ("1 reader", "1/5 permits", "1/5 running")]
    assert [row[2] for row in table] == states
    assert all(row[3].endswith(" harness +2") and row[-1] == "1d12h to 2d12h" for row in table)
    assert rows(cli("top", "c").stdout)[-1][:3] == ["(no key)", "key", f"1 running, {cooling}"]
    shown = cli("show", "c").stdout
    assert re.search(r"RUNNING +COOLING.*\n\(no key\) +1 +2 ", shown)
    assert "1 holder, 2 cooling down" in shown


def test_top_puts_the_longest_queue_first(cli, client, enqueue):
    for name, waiters in {"a": 0, "b": 1, "c": 2}.items():
        (lock := client.lock(name)).acquire()
        for _ in range(waiters):
            enqueue(lock, lock.acquire)
    assert [info["name"] for info in cli.json("top")] == ["c", "b", "a"]
    assert "3 names, 3 holders, 3 waiters" in cli("top").stdout


def test_what_others_wrote_prints_as_text(cli, client, spawn, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: f"host{NASTY}")
    lock = client.lock(NASTY, owner=f"owner{NASTY}")
    spawn(lambda: lock.acquire() and lock.condition(f"when{NASTY}").wait())
    eventually(lambda: (info := client.info(NASTY)) and info.conditions)
    spawn(client.lock(NASTY, owner=f"other{NASTY}").acquire).result()
    with client.election("e", f"value{NASTY}").lead():
        for args, fields in [
            (["ls"], ["", "host", "other", "value"]),
            (["top"], ["", "host", "other", "value"]),
            (["show", NASTY], ["host", "owner", "other", "when"]),
            (["show", "e"], ["value"]),
            (["ls", "--json"], []),
            (["break", "--yes", NASTY], ["host", "other"]),
        ]:
            out = cli(*args, color=True).output
            assert out.isascii()
            assert out.replace("\n", "").isprintable()
            assert [field for field in fields if field + SPELLED not in out] == []
    assert cli.json("show", NASTY)["name"] == NASTY
    assert SPELLED in cli("show", f"no{NASTY}", status=1).stderr


def test_an_encoding_that_lacks_a_character(cli, client):
    client.lock("锁").acquire()
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert rb"\u9501" in subprocess.check_output(cli.argv("ls"), env=env, timeout=PATIENCE)


def test_a_narrow_terminal_loses_columns_but_no_name(cli, client):
    columns = 30
    names = ["short", "锁" * 14, "tenant:" + "x" * 90]
    for name in names:
        client.lock(name).acquire()
    with cli.on_terminal("ls", columns=columns) as terminal:
        assert terminal.status() == 0
        lines = terminal.read().splitlines()
    assert all(cell_len(line) <= columns or line in names for line in lines)
    assert set(names) <= {line.split()[0] for line in lines}


def test_many_names_and_a_closed_pipe(cli, client):
    names = [f"n{i:04}" for i in range(1000)]
    for name in names:
        client.lock(name).acquire()
    assert [info["name"] for info in cli.json("ls")] == names
    assert len(cli("top").stdout.splitlines()) == 3 + 1000
    assert "among 1,000 names" in cli("deadlocks").stdout
    for args in (["ls"], ["show", "n0000", "--json"]):
        reader, writer = os.pipe()
        os.close(reader)
        with os.fdopen(writer) as pipe:
            done = subprocess.run(
                cli.argv(*args), stdout=pipe, stderr=subprocess.PIPE, timeout=PATIENCE, check=False
            )
        assert (done.returncode, done.stderr) == (141, b"")


def test_top_follows_changes_a_resize_and_an_outage(client, namespace, proxy):
    client.lock("early").acquire()
    with Commands(proxy.url, namespace).on_terminal("top", "--interval", "0.1") as terminal:
        terminal.expect("early")
        for name in ("late", "later", "latest"):
            client.lock(name).acquire()
        terminal.expect("latest")
        terminal.resize(60, 6)
        terminal.expect("2 more")
        proxy.refuse()
        terminal.expect("Stale: ")
        proxy.heal()
        client.lock("early").release()
        terminal.expect("3 names")
        terminal.type("q")
        assert terminal.status() == 0


@pytest.mark.parametrize("ending", ["q", "SIGTERM"])
def test_top_gives_the_terminal_back(cli, ending):
    with cli.on_terminal("top") as terminal:
        terminal.expect("q quits")
        assert not terminal.modes() & termios.ECHO
        terminal.type("q") if ending == "q" else terminal.signal(signal.SIGTERM)
        assert terminal.status() == 0
        assert terminal.read().endswith("\x1b[?25h\x1b[?1049l")
        assert terminal.modes() & termios.ECHO


SHELL = """
import os, signal
os.login_tty(0)
for number in (signal.SIGINT, signal.SIGTSTP):
    signal.signal(number, signal.SIG_DFL)
os.execvp("sh", ["sh", "-i"])
"""


def test_top_in_a_shell_takes_ctrl_z_and_ctrl_c(cli):
    shell = Terminal([sys.executable, "-c", SHELL], PS1="ready ", ENV="")
    with contextlib.closing(shell):
        shell.expect("ready ")
        shell.type(shlex.join(cli.argv("top")) + "\n")
        shell.expect("q quits")
        shell.type("\x1a")
        assert "\x1b[?1049l" in shell.expect("ready ")
        shell.type("fg\n")
        shell.expect("q quits")
        shell.type("\x03")
        assert "\x1b[?1049l" in shell.expect("ready ")
        shell.type("exit\n")
        assert shell.status() == 0


def test_top_fails_if_its_first_look_does(dead_url):
    with Commands(dead_url, "a").on_terminal("top") as terminal:
        assert terminal.status() == 69
        assert "Error: " in terminal.read().partition("\x1b[?1049l")[2]


@pytest.mark.parametrize("args", COMMANDS, ids=lambda args: args[0])
def test_a_refused_password_is_not_printed(args, start_server):
    url = start_server(requirepass="right").url.replace("//", "//:hunter2@")
    result = Commands(url, "a")(*args, "--json", status=69)
    assert (result.stdout, result.stderr[:7]) == ("", "Error: ")
    assert "hunter2" not in result.stderr


@pytest.mark.parametrize("command", ["ls", "show", "top", "break", "doctor"])
def test_nor_is_a_url_that_was_given_in_the_wrong_place(cli, command, dead_url):
    status = {"show": 1, "break": 1, "doctor": 2}.get(command, 0)
    url = dead_url.replace("//", "//:hunter2@")
    assert "hunter2" not in cli(command, url, status=status).output


@pytest.mark.parametrize(
    "args",
    [
        ["show"],
        ["show", ""],
        ["show", "é" * 513],
        ["ls", ""],
        ["ls", "--namespace", "{"],
        ["ls", "--url", "nonsense"],
        ["top", "--interval", "0"],
        ["top", "--interval", "nan"],
        ["break", "a", "--up-to", "0"],
    ],
    ids=lambda args: " ".join(args)[:24],
)
def test_bad_usage(cli, args):
    assert "Error: " in cli(*args, status=2).stderr


def test_a_list_has_one_element_a_line(cli, client):
    for name in "ab":
        client.lock(name).acquire()
    lines = cli("ls", "--json").stdout.splitlines()[1:-1]
    assert [json.loads(line.rstrip(","))["name"] for line in lines] == ["a", "b"]


def test_spans():
    seconds = [-1, 0.04, 59.9, 59.99, 3599, 3600, 90_000]
    assert list(map(span, seconds)) == [
        "0.0s",
        "0.0s",
        "59.9s",
        "1m00s",
        "59m59s",
        "1h00m",
        "1d01h",
    ]
