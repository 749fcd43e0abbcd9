"""A bounded buffer that processes share: one lock and two conditions.

    DLOCK_URL=redis://localhost:6379 python docs/examples/bounded_buffer.py

The items are in a file, which stands for any store that has no locking of its own.
"""

import json
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dlock

CAPACITY, ITEMS = 3, 20

client = dlock.Client(namespace="examples")


class Buffer:
    def __init__(self, path):
        self.path = path
        self.lock = client.lock(f"buffer:{path}")
        self.not_full = self.lock.condition("not full")
        self.not_empty = self.lock.condition("not empty")

    def items(self):
        return json.loads(self.path.read_text())

    def put(self, item):
        with self.lock:
            self.not_full.wait_for(lambda: len(self.items()) < CAPACITY)
            self.path.write_text(json.dumps([*self.items(), item]))
            self.not_empty.notify()

    def take(self):
        with self.lock:
            item, *rest = self.not_empty.wait_for(self.items)
            assert len(rest) < CAPACITY
            self.path.write_text(json.dumps(rest))
            self.not_full.notify()
            return item


def produce(path, items):
    buffer = Buffer(path)
    for item in items:
        buffer.put(item)


def consume(path, count):
    buffer = Buffer(path)
    return [buffer.take() for _ in range(count)]


def main():
    with tempfile.TemporaryDirectory() as directory, ProcessPoolExecutor(4) as pool:
        path = Path(directory, "buffer.json")
        path.write_text("[]")
        producers = [pool.submit(produce, path, range(first, ITEMS, 2)) for first in (0, 1)]
        consumers = [pool.submit(consume, path, ITEMS // 2) for _ in range(2)]
        for producer in producers:
            producer.result()
        shares = [consumer.result() for consumer in consumers]

    for n, share in enumerate(shares):
        print(f"consumer {n} took {share}")
    assert sorted(shares[0] + shares[1]) == list(range(ITEMS))
    print(f"each of the {ITEMS} items was taken once")


if __name__ == "__main__":
    main()
