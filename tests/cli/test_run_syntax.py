"""Which words of a `dlock run` are dlock's and which are the command's. Nothing is started."""

import shlex

import pytest
from click.testing import CliRunner

from dlock.cli import main
from dlock.cli.run import _flow


@pytest.fixture
def parse(monkeypatch):
    def parse(line):
        requests = []
        monkeypatch.setattr(_flow, "run", lambda it: requests.append(it) or _flow.Outcome(0))
        result = CliRunner().invoke(main, ["run", *shlex.split(line)], catch_exceptions=False)
        assert (result.exit_code, result.output) == (0, "")
        (request,) = requests
        return request.lock.name, request.timeout, shlex.join(request.argv)

    return parse


@pytest.mark.parametrize(
    ("line", "name", "timeout", "command"),
    [
        ("job df -h", "job", None, "df -h"),
        ("job cmd --help --url x", "job", None, "cmd --help --url x"),
        ("job grep -n x", "job", None, "grep -n x"),
        ("job sh -c 'a b'", "job", None, "sh -c 'a b'"),
        ("job -n -- cmd", "job", 0, "cmd"),
        ("-n job cmd -n", "job", 0, "cmd -n"),
        ("job -n cmd -x", "job", 0, "cmd -x"),
        ("job git log -- file", "job", None, "git log -- file"),
        ("job -- git log -- file --", "job", None, "git log -- file --"),
        ("job cmd --", "job", None, "cmd --"),
        ("job -- -n", "job", None, "-n"),
        ("-n -- -job cmd -- -x", "-job", 0, "cmd -- -x"),
        ("- cmd - -x", "-", None, "cmd - -x"),
        ("job '' -x", "job", None, "'' -x"),
        ("-w 5 job --lease 9 cmd -w 6", "job", 5, "cmd -w 6"),
        ("--wait=5 job --no-fair cmd -w 6", "job", 5, "cmd -w 6"),
        ("-xw 5 job -E9 cmd -w 6", "job", 5, "cmd -w 6"),
        ("job -xw5 cmd -s", "job", 5, "cmd -s"),
        ("--owner -- job --owner -n cmd -n", "job", None, "cmd -n"),
        ("job -c 'a | b'", "job", None, "/bin/zsh -c 'a | b'"),
        ("job --command 'a | b' -n", "job", 0, "/bin/zsh -c 'a | b'"),
        ("-nc 'a | b' job", "job", 0, "/bin/zsh -c 'a | b'"),
        ("-cw job -n", "job", 0, "/bin/zsh -c w"),
        ("job -c ''", "job", None, "/bin/zsh -c ''"),
    ],
)
def test_options_end_where_the_command_begins(parse, monkeypatch, line, name, timeout, command):
    monkeypatch.setenv("SHELL", "/bin/zsh")
    assert parse(line) == (name, timeout, command)


def test_the_shell_is_sh_by_default(parse, monkeypatch):
    monkeypatch.setenv("SHELL", "")
    assert parse("job -c a")[2] == "/bin/sh -c a"
    monkeypatch.delenv("SHELL")
    assert parse("job -c a")[2] == "/bin/sh -c a"


@pytest.mark.parametrize("line", ["-h", "job --help", "-h job cmd"])
def test_help_before_the_command_is_dlocks(line):
    result = CliRunner().invoke(main, ["run", *line.split()])
    assert (result.exit_code, "Exit status:" in result.output) == (0, True)
