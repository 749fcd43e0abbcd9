"""A short chaos run keeps the guarantees, planted bugs do not get through, and the checker sees."""

import itertools
import json
import math
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

from chaos import checker, history, report, timeline
from chaos.__main__ import main
from chaos.actor import Actor
from chaos.history import Error, Fault, Grant, History, Journal, Outage, State
from chaos.menus import MENUS
from chaos.spans import Spans
from chaos.store import Store, Writer

IDS = itertools.count()
WIPE = Outage(State.WIPED, 1.2, 1.3)


def grant(start, end, token=None, *, asked=None, queued=None, name="a", worker=0, **rest):
    asked = start if asked is None else asked
    rest = {"vouched": end + 1, "ended": end} | rest
    return Grant(str(next(IDS)), worker, name, token, asked, queued, start, **rest)


def past(*grants, end=20.0, lease=1.0, **events):
    return History(lease, 0.0, end, grants=sorted(grants, key=lambda g: g.start), **events)


def found(*grants, **events):
    findings = checker.check(past(*grants, **events))
    return [f"({finding.kind})" if finding.excused else finding.kind for finding in findings]


def run(directory, arguments):
    status = main([*arguments.split(), "--topology", "standalone", "--out", str(directory)])
    (result,) = directory.glob("*/result.json")
    return status, json.loads(result.read_text())


@pytest.mark.timeout(180)
def test_a_short_run_keeps_the_guarantees(tmp_path):
    status, result = run(tmp_path, "")
    # Beside other tests, a process can be held up where no heartbeat sees it.
    timing = "stall", "lost hold", "unavailable", "order", "no leader"
    assert [text for text in result["examples"] if not text.startswith(timing)] == []
    assert result["trouble"] is None
    assert sum(row.get("faults", 0) for row in result["rows"].values()) == len(MENUS["standalone"])
    assert sum(row.get("grants", 0) for row in result["rows"].values()) > 20
    assert result["rows"]["none"]["jobs"] > 0
    assert all(result["rows"]["none"][count] > 0 for count in ("hangs", "steady", "retries"))
    assert main(["--report", str(tmp_path)]) == status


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
    assert found(grant(1, 2), grant(1.5, 3), outages=[WIPE]) == ["(overlap)"]
    assert found(grant(1, 2), grant(1.5, 3), outages=[Outage(State.FAILOVER, 1.2, 1.3)]) == [
        "overlap"
    ]
    assert found(grant(1, 2), grant(1.1, 3), outages=[WIPE]) == ["overlap"]
    assert found(grant(1.4, 2), grant(1.5, 3), outages=[WIPE]) == ["overlap"]
    assert found(grant(1, 9), grant(2.5, 3), outages=[WIPE]) == ["overlap"]


def test_restart_grace_leaves_only_a_jump_of_the_clock_as_an_excuse():
    jump = Outage(State.JUMP, 1.2, 1.2)
    assert found(grant(1, 2), grant(1.5, 3), outages=[WIPE], grace=True) == ["overlap"]
    assert found(grant(1, 2), grant(1.5, 3), outages=[jump], grace=True) == ["(overlap)"]
    assert found(grant(1, 9), grant(2.5, 3), outages=[jump], grace=True) == ["overlap"]


def test_a_named_owner_shares_only_its_own_grant():
    first = grant(1, 3, 7, owner="x")
    assert found(first, grant(2, 4, 7, owner="x")) == []
    assert found(first, grant(2, 4, 8, owner="x")) == ["overlap"]
    changed = [Outage(State.PLANNED, 1.2, 1.5)]
    assert found(first, grant(2, 4, 8, owner="x"), outages=changed) == []
    assert found(first, grant(2, 4, 8, owner="y"), outages=changed) == ["overlap"]
    assert found(first, grant(2, 4, 7, owner="y")) == ["overlap", "regression"]
    assert found(first, grant(4, 5, 8, owner="y"), grant(6, 7, 7, owner="x")) == ["regression"]


def test_tokens_grow_even_across_a_wipe():
    assert found(grant(0, 1, 7), grant(2, 3, 8)) == []
    assert found(grant(0, 1, 7), grant(2, 3, 6), outages=[WIPE]) == ["regression"]
    assert found(grant(0, 1, 7), grant(2, 3, 7, asked=0)) == ["regression"]


def test_a_clock_that_steps_back_excuses_only_a_name_that_was_idle_for_a_lease():
    behind = [Outage(State.BEHIND, 3, 6)]
    assert found(grant(0, 1, 7), grant(4, 5, 5), outages=behind) == ["(regression)"]
    assert found(grant(0, 2.5, 7), grant(4, 5, 5), outages=behind) == ["regression"]
    assert found(grant(0, 1, 7), grant(7, 8, 5), outages=behind) == ["regression"]
    twice = grant(0, 1, 7), grant(4, 5, 5), grant(5, 6, 4)
    assert found(*twice, outages=behind) == ["(regression)", "regression"]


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


def test_a_fair_waiter_keeps_its_place_for_as_long_as_it_can_renew():
    waiter, later = grant(9, 9.1, 8, asked=5, queued=5.1), grant(8, 8.1, 7, worker=1)
    assert found(waiter, later) == found(waiter, later, lag=[[6, 7, 1]]) == ["order"]
    assert found(waiter, later, lag=[[6, 7, 0]]) == []


def test_nobody_barges_past_a_waiter_after_50_ms():
    waiter = grant(5.6, 5.7, 8, asked=5, queued=5.1, fair=False)
    assert found(waiter, grant(5.14, 5.4, 7)) == []
    assert found(waiter, grant(5.16, 5.4, 7)) == ["order"]


def stalled(until, *more, **events):
    """Whether a name may be free from 1 until then."""
    grants = grant(0, 1), grant(until, until + 1), *more
    return found(*grants, names=["a"], end=until + 1, **events) == ["stall"]


@pytest.mark.parametrize(
    ("outage", "bound"),
    [
        (Outage(State.KILLED, 1, 1, 1), 2.1),
        (Outage(State.SILENT, 1, 8, 1), 2.1),
        (Outage(State.RESET, 1, 1), 1.43),
        (Outage(State.DOWN, 1, 3), 4.1),
        (Outage(State.GRACE, 1, 3), 3.1),
        (Outage(State.FULL, 1, 3), 4.1),
        (Outage(State.FAILOVER, 1, 3), 5.1),
        (Outage(State.DOWN, 15, 16), 1.1),
    ],
)
def test_a_stall_is_held_to_the_bound_of_its_cause(outage, bound):
    assert not stalled(bound - 0.01, outages=[outage])
    assert stalled(bound + 0.01, outages=[outage])


def test_a_killed_waiter_delays_nobody():
    assert stalled(1.2, outages=[Outage(State.KILLED, 0.5, 0.5, 1)])
    assert not stalled(1.2, outages=[Outage(State.KILLED, 0.5, 0.5, 0)])  # it was the holder
    assert not stalled(1.2, outages=[Outage(State.KILLED, 0.95, 0.95, 1)])  # or was handed it


def test_a_lag_excuses_only_its_own_length():
    lag = [[1, 1.5, 2], [1.2, 2, None]]
    assert (stalled(2.09, lag=lag), stalled(2.11, lag=lag)) == (False, True)


def test_a_worker_that_was_stopped_on_purpose_is_no_lag():
    assert stalled(3, outages=[Outage(State.SILENT, 1, 3, 2)], lag=[[0.99, 3.01, 2]])


def test_re_entries_do_not_hide_a_dead_hold():
    def turns(tokens):
        grants = [grant(n / 20, n / 20 + 0.001, t, owner="x") for n, t in enumerate(tokens)]
        return found(*grants, names=["a"], end=0.5)

    assert (turns(range(10)), turns([7] * 10)) == ([], ["stall"])


def test_a_name_that_is_never_granted_stalls_and_a_long_hold_does_not():
    assert found(names=["a"]) == ["stall"]
    assert found(grant(0, 20), names=["a"]) == []


def test_a_multilock_stalls_only_if_all_its_names_do():
    idle, busy = grant(0, 1, name="m-a"), grant(0, 20, name="m-b")
    assert (found(idle, busy, names=["m"]), found(idle, names=["m"])) == ([], ["stall"])


def test_a_stale_write_must_be_refused():
    old, new = grant(1, 2, 7), grant(3, 4, 8)

    def writes(*order):
        return found(old, new, write=[[g.id, "a", 4, accepted] for g, accepted in order])

    assert writes((old, True), (new, True), (new, True)) == []
    assert writes((new, True), (old, False)) == ["(stale write refused)"]
    assert writes((new, True), (old, True)) == ["stale write accepted"]
    assert writes((old, True), (new, False)) == ["fresh write refused"]


def test_a_holder_that_was_forgotten_before_it_began_is_not_the_later_one():
    forgotten, new = grant(1.5, 2, 7, asked=1), grant(1.4, 2, 8)
    write = [[forgotten.id, "a", 1.6, True], [new.id, "a", 1.7, True]]
    assert found(forgotten, new, write=write, outages=[WIPE]) == ["(overlap)"]
    assert found(forgotten, new, write=write) == ["overlap", "stale write accepted"]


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


def test_a_transaction_lands_once_and_never_after_a_later_holder():
    def landed(*grants, sent=2, highest=5, last_token=5, last="earlier"):
        row = ["name", "write", 5, sent, highest, last_token, last]
        return found(*grants, landed=[row], outages=[Outage(State.JUMP, 1, 1.9)])

    later = grant(3, 4, name="name", token=6)
    assert landed() == landed(later) == []
    stale = landed(later, sent=3.5), landed(highest=6, last_token=6), landed(last_token=4)
    assert stale == (["stale transaction"],) * 3
    assert landed(last="write") == ["repeated transaction"]


def lost(*grants, ran=(), drained=([20],), **events):
    submitted = [["x", "a", 1, 1.1], ["other key", "b", 4, 4.1], ["later", "a", 5, 5.1]]
    ran = [["other key", 4.2], ["later", 6], *ran]
    return found(*grants, submitted=submitted, ran=ran, drained=drained, **events)


def test_an_acknowledged_job_runs_to_its_end():
    assert lost(ran=[["x", 2]]) == lost(ran=[["x", 2], ["x", 3]]) == []
    assert lost() == lost(grant(2, math.inf, name="job/x", vouched=3)) == ["lost job"]
    assert lost(drained=[]) == []  # it may still be in Redis


def test_only_data_that_is_lost_while_a_job_is_there_excuses_its_loss():
    def after(state, start, *grants):
        return lost(*grants, outages=[Outage(state, start, start + 0.1)])

    assert after(State.WIPED, 1.2) == after(State.WIPED, 5.5) == ["(lost job)"]
    assert after(State.WIPED, 0.5) == after(State.WIPED, 7) == ["lost job"]
    assert after(State.WIPED, 7, grant(2, math.inf, name="job/x", vouched=4)) == ["(lost job)"]
    assert after(State.FAILOVER, 1.2) == after(State.JUMP, 1.2) == ["lost job"]


@pytest.mark.parametrize(
    ("second", "full"),
    [(("b", "y"), []), (("a", "y"), ["jobs/a"]), (("b", "x"), ["job/x"])],
    ids=["apart", "one key", "one job"],
)
def test_a_share_counts_against_its_name_its_key_and_its_job(second, full):
    grants = [
        grant(start, 3, start, name=name, limit=limit)
        for start, (key, job) in enumerate([("a", "x"), second], 1)
        for name, limit in {"jobs": 2, f"jobs/{key}": 1, f"job/{job}": 1}.items()
    ]
    findings = checker.check(past(*grants))
    assert [(f.kind, f.name) for f in findings] == [("overlap", name) for name in full]


def raised(kind, *outages, asked=4, **events):
    (finding,) = found(errors=[Error(kind, 0, "a", asked, 10)], outages=list(outages), **events)
    return finding


def test_no_fault_explains_an_unexpected_error():
    assert raised("other", Outage(State.DOWN, 1, 10)) == "error"


@pytest.mark.parametrize(("kind", "name"), [("lost", "lost hold"), ("unavailable", "unavailable")])
def test_an_error_needs_a_long_enough_outage_of_its_own_worker(kind, name):
    assert raised(kind) == name
    assert raised(kind, Outage(State.DOWN, 9, 10)) == f"({name})"
    assert raised(kind, Outage(State.SILENT, 9, 10, 0)) == f"({name})"
    assert raised(kind, Outage(State.SILENT, 9, 10, 1)) == name
    assert raised(kind, Outage(State.DOWN, 9.8, 10)) == name
    assert raised(kind, Outage(State.DOWN, 4, 6)) == name
    assert raised(kind, Outage(State.DOWN, 9, 10), asked=9.9) == name
    assert raised(kind, Outage(State.RESET, 9, 10)) == name


def test_only_long_lags_explain_an_error():
    assert raised("lost", lag=[[9, 9.6, None]]) == "(lost hold by lag)"
    assert raised("lost", lag=[[9, 9.6, 1]]) == "lost hold"
    assert raised("lost", lag=[[n / 25, n / 25 + 0.03, 0] for n in range(250)]) == "lost hold"


def test_a_full_server_refuses_but_costs_no_hold():
    full = Outage(State.FULL, 8, 10)
    assert (raised("unavailable", full), raised("lost", full)) == ("(unavailable)", "lost hold")


def test_a_planned_change_costs_no_hold_with_a_long_lease():
    assert raised("lost", Outage(State.PLANNED, 5, 9)) == "(lost hold)"
    assert raised("lost", Outage(State.PLANNED, 5, 9), lease=6) == "lost hold"
    assert raised("lost", Outage(State.FAILOVER, 5, 9), lease=6) == "(lost hold)"


def hung(**rest):
    """Its `max_hold` passes at 3. It last looked at its grant before 2, and wakes at 5."""
    return grant(1, 5, 7, **{"asked": 0, "vouched": 2, "max_hold": 2, "hung": True} | rest)


def test_a_hung_holders_name_passes_on_in_time():
    def passed_at(time, **events):
        grants = grant(0, 1, 6), hung(), grant(time, 9, 8, worker=1)
        return found(*grants, names=["a"], end=9, **events)

    assert (passed_at(3.09), passed_at(3.11), passed_at(5)) == ([], ["stall"], ["stall"])
    assert passed_at(3.5, lag=[[3, 3.45, 0]]) == []


def test_a_hung_holders_name_does_not_pass_on_early():
    def passed_at(time, holder=None, weight=1, **events):
        return found(holder or hung(), grant(time, 9, 8, worker=1, weight=weight), **events)

    assert (passed_at(2.91), passed_at(2.89)) == ([], ["early end"])
    assert passed_at(2.5, lag=[[0.5, 1, 0]]) == []  # it may have been granted before the lag
    assert passed_at(2.5, hung(asked=0.9), lag=[[0.7, 1, 0]]) == ["early end"]
    beating = hung(beat=(1.5, 1.6))
    assert (passed_at(3.51, beating), passed_at(3.49, beating)) == ([], ["early end"])
    assert passed_at(2.5, hung(weight=0), weight=0) == []
    assert passed_at(2.5, hung(weight=0)) == ["early end"]


@pytest.mark.parametrize("state", [State.KILLED, State.SILENT])
def test_only_a_lost_lease_excuses_an_early_end(state):
    grants = hung(), grant(2.5, 9, 8, worker=1)
    assert found(*grants, outages=[Outage(state, 1.5, 2.4, 0)]) == ["(early end)"]
    assert found(*grants, outages=[Outage(state, 1.5, 2.4, 2)]) == ["early end"]


def test_nothing_excuses_a_grant_that_outlasts_its_max_hold():
    assert found(hung(vouched=3)) == found(hung(vouched=3.5, beat=(1.4, 1.5))) == []
    assert found(hung(vouched=3.01), outages=[WIPE], lag=[[0, 9, None]]) == ["overstay"]
    assert found(hung(vouched=3.51, beat=(1.4, 1.5), hung=False)) == ["overstay"]


def test_a_hung_holder_that_wakes_is_fenced():
    old, new = hung(), grant(3, 4, 8, worker=1)

    def wrote(accepted):
        return found(old, new, write=[[new.id, "a", 3, True], [old.id, "a", 5, accepted]])

    assert (wrote(False), wrote(True)) == (["(stale write refused)"], ["stale write accepted"])
    assert found(old, new, landed=[["a", "write", 7, 5, 7, 7, "earlier"]]) == ["stale transaction"]


def test_only_its_own_hang_explains_a_loss():
    asleep, steady = hung(), hung(hung=False, name="b")

    def ended(time, hang, kind="lost"):
        return found(asleep, steady, errors=[Error(kind, 0, "a", 0, time, hang=hang)])

    assert ended(5, asleep.id) == ["(lost hold by hang)"]
    assert ended(5, None) == ended(5, steady.id) == ended(2.9, asleep.id) == ["lost hold"]
    assert ended(5, asleep.id, "unavailable") == ["unavailable"]


def test_a_hung_holder_has_to_be_told_of_its_loss():
    events = []
    journal = SimpleNamespace(write=lambda *event: events.append(event))
    worker = SimpleNamespace(lease=1, journal=journal, seed=0, life=0, index=0)
    worker.kind_of = lambda error: "other"
    actor = Actor(worker, 0)
    with actor.turn("a", 0):
        actor.hang = "x"
    with actor.turn("a", 0):
        pass
    ((_, *fields),) = events
    assert "was not told" in Error(*fields).text
    assert found(hung(), errors=[Error(*fields)]) == ["error"]


def came_back(time, errors=1, **events):
    """A leader raises an error at 1, and leads again at that time, or with None never."""
    terms = [grant(0, 1), *([grant(time, 20)] if time else [])]
    elected = [["a", 0, term.start] for term in terms]
    return found(*terms, stood=[["a", 0, 1, errors]], elected=elected, **events)


@pytest.mark.parametrize(("errors", "pause"), [(0, 0), (1, 0.5), (2, 1), (3, 2)])
def test_leadership_comes_back_after_the_pause(errors, pause):
    assert came_back(1.14 + pause, errors) == []
    assert came_back(1.16 + pause, errors) == came_back(None, errors) == ["no leader"]


def test_a_campaign_pauses_after_an_error():
    assert (came_back(1.5), came_back(1.49), came_back(1.1, errors=0)) == ([], ["hasty retry"], [])


def test_only_a_campaign_that_can_reach_redis_has_to_come_back():
    assert came_back(None, outages=[Outage(State.KILLED, 1.2, 1.2, 0)]) == []
    assert came_back(None, outages=[Outage(State.KILLED, 1.2, 1.2, 1)]) == ["no leader"]
    assert came_back(6, outages=[Outage(State.SILENT, 1.2, 5, 0)]) == []
    assert came_back(6, outages=[Outage(State.SILENT, 1.2, 5, 1)]) == ["no leader"]
    assert came_back(2.6, lag=[[1, 2, None]]) == []  # the pause begins once it has resigned


def test_the_report_counts_hangs_and_retries():
    steady = grant(6, 9, max_hold=2, beat=(8, 8), vouched=9)
    stood = [["c", 0, 0, 0], ["c", 0, 1, 1], ["c", 0, 2, 2]]
    one = past(hung(), steady, stood=stood, elected=[["c", 0, 0.5], ["c", 0, 1.5]])
    text = report.summary([{"lock": "dlock", "rows": report.tally(one, [])}])
    assert "1 holders hung, and 1 outlasted" in text
    assert "raised 2 errors, and led again after 1 " in text


def test_spans_merge_and_measure():
    spans = Spans([(5, 6), (1, 3), (2, 4), (9, 8)])
    assert (spans.cover(2, 5.5), spans.densest(0, 9, 2)) == (2.5, 2)
    assert spans.gaps(0, 7) == [(0, 1), (4, 5), (6, 7)]
    assert spans.gaps(2, 5.5) == [(4, 5)]
    assert (spans.after(0, 0.5), spans.after(2, 1.5), spans.before(5.5, 1.5)) == (0.5, 6.5, 0.5)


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
    events = {"faults": [Fault("restart-empty", 1.2, 1.3)], "outages": [WIPE]}
    one = past(grant(0, 1), grant(1.5, 2, asked=1), grant(1.9, 3), names=["a"], end=3, **events)
    result = {"lock": "dlock", "rows": report.tally(one, checker.check(one))}
    row = "| restart-empty | dlock | 2 | 4 | 0 | 2 | 0 | 0 | 0 | 0 | 0 | 0 | 0.50 s |"
    assert row in report.table([result] * 2)


def test_the_timeline_shows_a_violation():
    one = past(grant(15, 16), grant(15.5, 17), faults=[Fault("pause", 15, 16, worker=1)])
    picture = ElementTree.fromstring(timeline.draw("a <run>", one, checker.check(one)))
    assert {"overlap", "pause 1"} <= set(picture.itertext())
