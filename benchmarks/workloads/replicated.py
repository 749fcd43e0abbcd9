"""What it costs to wait for replicas, under real Sentinels."""

import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import dlock.asyncio
from benchmarks.contenders import Contender
from benchmarks.figures import Figure, Figures
from benchmarks.trial import Trial
from benchmarks.workloads import spread
from tests.support.topologies import Sentinels


def tasks(trial: Trial, replicas: int | None, count: int) -> Figures:
    with (
        tempfile.TemporaryDirectory() as directory,
        closing(Sentinels(Path(directory), replicas=2, down_after=30_000)) as group,
    ):
        client = dlock.asyncio.Client(group.url, lease=trial.lease, replicas=replicas)
        trial = replace(trial, url=group.url, direct_url=group.primary().url)
        figures = spread.tasks(trial, Contender("dlock", lambda _: client.lock), count)
    return {Figure.RATE: figures[Figure.RATE]}
