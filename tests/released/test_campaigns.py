"""Old and new processes that campaign in the background for one election."""

import pytest

from released.test_stored import NAME, TEXT
from support.kinds import census
from support.waiting import PATIENCE, eventually

pytestmark = pytest.mark.since("f843618")


def test_a_campaign_stands_by_until_the_other_stops(one, other):
    first = one.election(NAME, TEXT).start()
    leader = other.election(NAME).leader(PATIENCE)
    eventually(lambda: first.is_leader)
    assert (leader.value, leader.token) == (TEXT, first.grant.token)
    second = other.election(NAME, "second").start()
    eventually(lambda: census(one, NAME), (1, 1))
    assert not second.is_leader
    first.stop()
    eventually(lambda: second.is_leader)
    assert one.election(NAME).leader().token == second.grant.token > leader.token
    second.stop()


def test_a_campaign_that_the_other_deposes_stands_by_again(one, other):
    first = one.election(NAME).start()
    eventually(lambda: first.is_leader)
    second = other.election(NAME).start()
    eventually(lambda: census(one, NAME), (1, 1))
    assert other.break_lock(NAME)
    eventually(lambda: (first.is_leader, second.is_leader), (False, True))
    second.stop()
    eventually(lambda: first.is_leader)
    first.stop()
