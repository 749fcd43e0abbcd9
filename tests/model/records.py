"""The records of a gate or a job queue have to agree with each other."""

import collections


def walk(header, records):
    """The ids in a list, whose links have to be right."""
    walked, before, id = [], None, header.get("head")
    while id:
        assert id not in walked, "the list has a loop"
        assert records[id].get("prev") == before, "a back link is wrong"
        walked.append(before := id)
        id = records[id].get("next")
    assert (header.get("tail"), header["length"]) == (before, len(walked)), "the header is wrong"
    return walked


def of_type(records, prefix):
    return {id[len(prefix) :]: record for id, record in records.items() if id.startswith(prefix)}


def check_records(state, records, entries, waiting):
    """`waiting` are the waiters or jobs that should stand in the lines."""
    running = [entry for entry in entries.values() if entry["role"] == "hold"]
    keys = of_type(records, "key:")
    assert keys.keys() == {item["key"] for item in running + waiting}, "the busy keys are wrong"
    for field, items in ("running", running), ("waiting", waiting):
        counts = collections.Counter(item["key"] for item in items)
        assert state.get(field, 0) == len(items), f"{field} is miscounted"
        assert all(key[field] == counts[name] for name, key in keys.items()), "a key is miscounted"
    _check_lines(state, records, waiting)
    _check_keys(records, keys, waiting)
    _check_set(state, records, "leased", entries.values())
    _check_set(state, records, "busy", keys.values())
    _check_set(state, records, "configured", of_type(records, "limits:").values())
    holders = {
        job["id"]: job["holder"] for job in of_type(records, "job:").values() if "holder" in job
    }
    if state.get("kind") == "jobs":
        pairs = sorted((entry["job"], entry["id"]) for entry in running)
        assert pairs == sorted(holders.items()), "jobs and their holders do not match"


def _check_lines(state, records, waiting):
    expected = collections.defaultdict(list)
    for item in sorted(waiting, key=lambda item: int(item["ticket"])):
        expected[f"{item.get('priority', 0)}:{item['key']}"].append(item["id"])
    lines = {name: walk(line, records) for name, line in of_type(records, "line:").items()}
    if state.get("kind") == "jobs":  # one that comes back goes to the front, whatever its ticket
        for line in *lines.values(), *expected.values():
            line.sort()
    assert lines == expected, "the lines are not those who wait"


def _check_keys(records, keys, waiting):
    for name in "turns", "full":
        members = [key["id"] for key in keys.values() if key.get("among") == name]
        walked = walk(records.get(name, {"length": 0}), records)
        assert sorted(walked) == sorted(members), "a list of keys is wrong"
    for name, key in keys.items():
        priorities = [item.get("priority", 0) for item in waiting if item["key"] == name]
        assert ("among" in key) == bool(priorities), "a key is listed, or not, by mistake"
        assert key["top"] == max(priorities, default=0), "a key's top priority is wrong"


def _check_set(state, records, name, members):
    slots = {int(slot): record["of"] for slot, record in of_type(records, f"{name}:").items()}
    assert slots == {member.get("slot"): member["id"] for member in members}, f"{name} is wrong"
    assert sorted(slots) == list(range(1, state.get(name, 0) + 1)), f"{name} has a gap"
