"""How many replicas a client expects of a primary, by what another node says of them."""

import pytest

from dlock._runtime.base import clock
from dlock._runtime.threads import run
from dlock._transport.cluster import Cluster
from dlock._transport.settings import Deployment, Endpoint
from dlock._transport.topology import Failures


class Source:
    """A node to which one of the primary's two replicas has failed."""

    def __init__(self, flags):
        self.answers = {
            "SLOTS": [[0, 16383, [b"host", 1, b"primary"], [b"host", 3, b"far"]]],
            "NODES": b"primary host:1 %b - 0 0 1 connected 0-16383\n" % flags
            + b"near host:2 slave,fail primary 0 0 1 connected\n"
            + b"far host:3 slave primary 0 0 1 connected\n",
        }

    async def ask(self, patience, command, subcommand):
        return self.answers[subcommand]


@pytest.mark.parametrize(
    ("flags", "count"), [(b"master", 1), (b"master,fail?", 2), (b"master,fail", 2)]
)
def test_a_failed_replica_counts_if_it_may_be_cut_off_with_its_primary(flags, count):
    cluster = Cluster(Deployment(Endpoint(object, {})), lambda _: Source(flags), Failures(clock))
    run(cluster.refresh(1.0))
    assert cluster.replica_count(("host", 1)) == count
