"""A short chaos run keeps the guarantees, planted bugs do not get through, and the checker sees."""

import itertools
import json
import math
from xml.etree import ElementTree

import pytest

from chaos import checker, history, report, timeline
from chaos.__main__ import main
from chaos.history import Fault, Grant, History, Journal
from chaos.store import Store, Writer

IDS = itertools.count()
WIPE = Fault("restart-empty", 1.2, 1.3, wipes=True)


def grant(start, end, token=None, *, asked=None, queued=None, name="a", worker=0, **rest):
    asked = start if asked is None else asked
    rest = {"vouched": end + 1, "ended": end} | rest
    return Grant(str(next(IDS)), worker, name, token, asked, queued, start, **rest)


def past(*grants, end=20.0, **events):
    return History(1.0, 0.0, end, grants=sorted(grants, key=lambda g: g.start), **events)


def found(*grants, **events):
    findings = checker.check(past(*grants, **events))
    return [f"({finding.kind})" if finding.excused else finding.kind for finding in findings]


def run(directory, arguments):
    status = main([*arguments.split(), "--topology", "standalone", "--out", str(directory)])
    (result,) = directory.glob("*/result.json")
    return status, json.loads(result.read_text())


@pytest.mark.timeout(180)
def test_a_short_run_keeps_the_guarantees(tmp_path):
    status, result = run(tmp_path, "--slack 8")  # other tests are running beside it
    assert (status, result["examples"], result["trouble"]) == (0, [], None)
    assert sum(row.get("faults", 0) for row in result["rows"].values()) == 9
    assert sum(row.get("grants", 0) for row in result["rows"].values()) > 20
    assert main(["--report", str(tmp_path)]) == 0


@pytest.mark.timeout(180)
def test_a_planted_bug_is_caught(tmp_path):
    status, result = run(
        tmp_path, "--bug token-restarts-with-the-key --only restart-empty --rounds 2 --lease 1"
    )
    assert status == 1
    assert "regression" in result["violations"]


def test_grants_that_meet_overlap():
    assert found(grant(1, 2), grant(2, 3), grant(1, 3, name="b")) == []
    assert found(grant(1, 2), grant(1.9, 3)) == ["overlap"]
    assert found(grant(1, 9), grant(2, 3), grant(4, 5)) == ["overlap"] * 2


@pytest.mark.parametrize("ended", [9, math.inf], ids=["paused", "killed"])
def test_a_grant_counts_for_as_long_as_it_was_vouched_for(ended):
    silent = grant(1, ended, vouched=2)
    assert found(silent, grant(2.1, 3)) == []
    assert found(silent, grant(1.9, 3)) == ["overlap"]


def test_readers_share_only_with_readers():
    readers = grant(1, 3, weight=0), grant(2, 4, weight=0)
    assert found(*readers) == []
    assert found(*readers, grant(3.5, 5)) == ["overlap"]
    assert found(readers[0], grant(0, 1.5)) == ["overlap"]


def test_permits_add_up():
    three = grant(1, 4, weight=2, limit=3), grant(2, 4, limit=3)
    assert found(*three) == []
    assert found(*three, grant(3, 4, limit=3)) == ["overlap"]


def test_only_a_hold_that_redis_forgot_excuses_an_overlap():
    assert found(grant(1, 2), grant(1.5, 3), faults=[WIPE]) == ["(overlap)"]
    assert found(grant(1, 2), grant(1.5, 3), faults=[Fault("cut", 1.2, 1.3)]) == ["overlap"]
    assert found(grant(1, 2), grant(1.1, 3), faults=[WIPE]) == ["overlap"]
    assert found(grant(1.4, 2), grant(1.5, 3), faults=[WIPE]) == ["overlap"]
    assert found(grant(1, 9), grant(2.5, 3), faults=[WIPE]) == ["overlap"]


def test_tokens_grow_even_across_a_wipe():
    assert found(grant(0, 1, 7), grant(2, 3, 8)) == []
    assert found(grant(0, 1, 7), grant(2, 3, 6), faults=[WIPE]) == ["regression"]
    assert found(grant(0, 1, 7), grant(2, 3, 7, asked=0)) == ["regression"]


def test_readers_may_hear_of_their_grants_in_any_order():
    assert found(grant(1, 3, 8, weight=0), grant(2, 3, 7, asked=0.5, weight=0)) == []


def test_a_fair_waiter_is_not_overtaken():
    waiter = grant(5.6, 5.7, 8, asked=5, queued=5.1)
    later = grant(5.3, 5.4, 7, asked=5.2, worker=1)
    assert found(waiter, grant(5.3, 5.4, 7, asked=5.05)) == []
    assert found(waiter, later) == ["order"]
    assert found(waiter, later, faults=[Fault("kill", 5, 5.1, worker=2)]) == ["order"]
    assert found(waiter, later, faults=[Fault("cut", 1, 2)]) == ["order"]
    assert found(waiter, later, faults=[Fault("cut", 5, 5.1)]) == []


def test_a_stall_is_measured_against_its_cause():
    def stalled(until, **events):
        return found(grant(0, 1), grant(until, until + 1), names=["a"], end=until + 1, **events)

    kill = Fault("kill", 1, 1.1, worker=0)
    assert (stalled(3.9), stalled(4.1)) == ([], ["stall"])
    assert (stalled(5.9, faults=[kill]), stalled(6.1, faults=[kill])) == ([], ["stall"])
    assert stalled(9, faults=[Fault("freeze", 1, 8)]) == stalled(9, lag=[[1, 8]]) == []
    assert stalled(9, faults=[Fault("pause", 1, 8, worker=0)]) == ["stall"]


def test_a_name_that_is_never_granted_stalls_and_a_long_hold_does_not():
    assert found(names=["a"]) == ["stall"]
    assert found(grant(0, 20, signs=tuple(range(20))), names=["a"]) == []


def test_a_multilock_stalls_only_if_all_its_names_do():
    idle, busy = grant(0, 1, name="m-a"), grant(0, 20, name="m-b", signs=tuple(range(20)))
    assert (found(idle, busy, names=["m"]), found(idle, names=["m"])) == ([], ["stall"])


def test_a_stale_write_must_be_refused():
    old, new = grant(1, 2, 7), grant(3, 4, 8)

    def writes(*order):
        return found(old, new, write=[[g.id, "a", 4, accepted] for g, accepted in order])

    assert writes((old, True), (new, True), (new, True)) == []
    assert writes((new, True), (old, False)) == ["(stale write refused)"]
    assert writes((new, True), (old, True)) == ["stale write accepted"]
    assert writes((old, True), (new, False)) == ["fresh write refused"]


@pytest.mark.parametrize(("left", "expected"), [(0, ["latch"]), (1, []), (2, ["latch"])])
def test_a_count_down_counts_once(left, expected):
    counted = [["a", 3, 1, 2, 2], ["a", 3, 3, 4, left]]
    assert found(count_down=[["a", 1], ["a", 3]], counted=counted) == expected


def test_a_latch_opens_after_its_last_count_down():
    assert found(count_down=[["a", 1], ["a", 3]], opened=[["a", 2, 4]]) == []
    assert found(count_down=[["a", 1], ["a", 3]], opened=[["a", 2, 2]]) == ["latch"]


def test_a_barrier_passes_whole_sets():
    arrive = [["a", 1], ["a", 2], ["a", 3]]
    assert found(arrive=arrive, passed=[["a", 2, 4, 0], ["a", 2, 4, 1]]) == []
    assert found(arrive=arrive, passed=[["a", 2, 1.5, 0]]) == ["barrier"]
    assert found(arrive=arrive, passed=[["a", 2, 4, 0], ["a", 2, 5, 0]]) == ["barrier"]


def test_a_notify_wakes_one_who_was_waiting():
    assert found(notify=[["a", 1.2]], woken=[["a", 1, 1.3]]) == []
    assert found(notify=[["a", 1.2]], woken=[["a", 1, 1.3], ["a", 1, 1.4]]) == ["condition"]
    assert found(notify=[["a", 0.5]], woken=[["a", 1, 1.3]]) == ["condition"]


def test_only_a_wait_of_a_whole_lease_may_wake_unasked():
    assert found(woken=[["a", 1, 1.9]]) == ["condition"]
    assert found(woken=[["a", 1, 2]]) == []


def test_an_unexpected_error_is_a_violation():
    assert found(error=[[1, "NotOwnerError"]]) == ["error"]


def test_a_history_is_read_up_to_where_its_writer_was_killed(tmp_path):
    (tmp_path / "segment.json").write_text('{"lease": 1, "start": 0, "end": 9}')
    journal = Journal(path := tmp_path / "worker-0.jsonl")
    journal.write("grant", "x", 0, "a", 7, 0.5, None, 1, 2, 1, 1)
    journal.write("still", "x", 1.5, 2.5)
    journal.close()
    path.write_bytes(path.read_bytes() + b'["end", "x", 1.')
    (only,) = history.read(tmp_path).grants
    assert (only.start, only.end) == (1, 2.5)


def test_the_store_refuses_a_lower_token(tmp_path):
    store = Store(tmp_path)
    writer = Writer(tmp_path)
    for name, token in ("a", 8), ("a", 8), ("a", 7), ("b", 1):
        writer.write("x", name, token)
    store.close()
    events = map(json.loads, (tmp_path / "store.jsonl").read_text().splitlines())
    assert [event[-1] for event in events if event[0] == "write"] == [True, True, False, True]


def test_segments_add_up_but_for_their_longest_stall():
    one = past(grant(0, 1), grant(1.5, 2), grant(1.9, 3), names=["a"], end=3, faults=[WIPE])
    result = {"lock": "dlock", "rows": report.tally(one, checker.check(one))}
    assert "| restart-empty | dlock | 2 | 4 | 2 | 0 | 0 | 0 | 1.00 s |" in report.table(
        [result] * 2
    )


def test_the_timeline_shows_a_violation():
    one = past(grant(15, 16), grant(15.5, 17), faults=[Fault("pause", 15, 16, worker=1)])
    picture = ElementTree.fromstring(timeline.draw("a <run>", one, checker.check(one)))
    assert {"overlap", "pause 1"} <= set(picture.itertext())
