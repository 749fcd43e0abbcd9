"""The wait-for graph of owners, and its cycles, in time linear in the number of parties."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain

from dlock import Info, Party


@dataclass(frozen=True, slots=True)
class Step:
    """`waiter` cannot have the name before `blocker`, who holds it or is ahead in its queue."""

    name: str
    kind: str
    waiter: Party
    blocker: Party

    @property
    def held(self) -> bool:
        return self.blocker.token is not None


@dataclass(frozen=True, slots=True)
class Deadlock:
    """Owners that all wait for each other: one short cycle among them, and all of their names."""

    cycle: list[Step]
    names: set[str]


@dataclass(slots=True, eq=False)
class _Node:
    """An owner or, if `info` is set, a link in a chain that stands for that name's queue.

    An edge from each waiter to every party ahead of it would make a long queue quadratic. So a
    waiter has one edge, to a link. A link has an edge to one party's owner, and a second edge to
    the link of the party before. Each edge to or from an owner is labelled with its party.
    """

    info: Info | None = None
    edges: list[tuple[_Node, Party | None]] = field(default_factory=list)


def find_deadlocks(infos: Iterable[Info]) -> list[Deadlock]:
    found = [
        Deadlock(_cycle(group), {node.info.name for node in group if node.info})
        for group in _components(_graph(infos))
    ]
    return sorted(found, key=lambda deadlock: min(deadlock.names))


def _graph(infos: Iterable[Info]) -> list[_Node]:
    # Only here does a waiter depend on particular owners. Any holder may free a permit, and anyone
    # may count down a latch or arrive at a barrier.
    queues = [info for info in infos if info.waiters and info.kind in ("lock", "election")]
    owners = {party.owner: _Node() for info in queues for party in info.waiters}
    for info in queues:
        # Two chains, since a writer waits for everyone ahead of it and a reader only for writers.
        last_link: _Node | None = None
        last_writer_link: _Node | None = None
        seen_owners = set()
        for party in chain(info.holders, info.waiters):
            if not (owner := owners.get(party.owner)):
                continue  # it waits for nothing, so it is in no cycle
            exclusive = party.mode == "exclusive"
            ahead = last_link if exclusive else last_writer_link
            # An owner's second request for a name comes from another of its threads, and re-enters.
            if ahead and party.token is None and party.owner not in seen_owners:
                owner.edges.append((ahead, party))
            seen_owners.add(party.owner)
            last_link = _link(info, owner, party, last_link)
            if exclusive:
                last_writer_link = _link(info, owner, party, last_writer_link)
    return list(owners.values())


def _link(info: Info, owner: _Node, party: Party, before: _Node | None) -> _Node:
    return _Node(info, [(owner, party), (before, None)] if before else [(owner, party)])


def _components(roots: list[_Node]) -> Iterator[list[_Node]]:
    """Tarjan's strongly connected components, without recursion. Lone nodes are left out."""
    low: dict[_Node, int] = {}  # the lowest place on the stack that each node can reach
    done: set[_Node] = set()
    stack: list[_Node] = []
    path: list[tuple[_Node, int, Iterator[tuple[_Node, Party | None]]]] = []

    def enter(node: _Node) -> None:
        low[node] = len(stack)
        path.append((node, len(stack), iter(node.edges)))
        stack.append(node)

    for root in roots:
        if root not in low:
            enter(root)
        while path:
            node, place, edges = path[-1]
            for target, _ in edges:
                if target not in low:
                    enter(target)
                    break
                if target not in done:
                    low[node] = min(low[node], low[target])
            else:
                path.pop()
                if low[node] < place:
                    parent = path[-1][0]
                    low[parent] = min(low[parent], low[node])
                    continue
                group = stack[place:]
                del stack[place:]
                done.update(group)
                if len(group) > 1:
                    yield group


def _cycle(group: list[_Node]) -> list[Step]:
    """The cycle with the fewest owners through a holder, which leaves out those who only queue."""
    members = set(group)
    holders = (
        target
        for node in group
        for target, party in node.edges
        if party and party.token is not None and target in members
    )
    start = next(holders, None) or next(node for node in group if not node.info)
    reached_from: dict[_Node, tuple[_Node, Step]] = {}
    walked: set[_Node] = set()
    frontier = deque([start])
    while start not in reached_from:
        owner = frontier.popleft()
        for target, step in _blockers(owner, members, walked):
            if target not in reached_from:
                reached_from[target] = owner, step
                frontier.append(target)
    owner, step = reached_from[start]
    steps = [step]
    while owner is not start:
        owner, step = reached_from[owner]
        steps.append(step)
    return steps[::-1]


def _blockers(
    owner: _Node, members: set[_Node], walked: set[_Node]
) -> Iterator[tuple[_Node, Step]]:
    """The owners that `owner` waits for, except through links that are in `walked` already."""
    for first, waiter in owner.edges:
        link: _Node | None = first
        while link and link in members and link not in walked:
            walked.add(link)
            (target, blocker), *before = link.edges
            assert link.info
            assert waiter
            assert blocker
            if target in members:
                yield target, Step(link.info.name, link.info.kind, waiter, blocker)
            link = before[0][0] if before else None
