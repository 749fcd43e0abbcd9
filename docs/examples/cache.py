"""A cache that several processes read while one refreshes it: a read-write lock.

    DLOCK_URL=redis://localhost:6379 python docs/examples/cache.py

The cache is a directory of pages, which must all be of one version. A barrier starts everyone
together.
"""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dlock

READERS, VERSIONS = 3, 5
PAGES = ("prices", "stock", "offers")

client = dlock.Client(namespace="examples")


def store(cache, version):
    for page in PAGES:
        (cache / page).write_text(str(version))
        time.sleep(0.002)  # Without the lock, a reader would now see two versions.


def load(cache):
    versions = {int((cache / page).read_text()) for page in PAGES}
    assert len(versions) == 1, f"a torn read: {versions}"
    return versions.pop()


def start(cache):
    client.barrier(f"start:{cache}", READERS + 1).wait()
    return client.rwlock(f"cache:{cache}")


def read(cache):
    rwlock, seen = start(cache), []
    while VERSIONS not in seen:
        with rwlock.read:  # Readers overlap, but a new one queues behind a waiting writer.
            seen.append(load(cache))
            time.sleep(0.002)
    return seen


def write(cache):
    rwlock = start(cache)
    for version in range(1, VERSIONS + 1):
        with rwlock.write:
            store(cache, version)
            rwlock.read.acquire()  # A downgrade: readers may come in, but no other writer.
        try:
            assert load(cache) == version
        finally:
            rwlock.read.release()


def main():
    with tempfile.TemporaryDirectory() as directory, ProcessPoolExecutor(READERS + 1) as pool:
        cache = Path(directory)
        store(cache, 0)
        readers = [pool.submit(read, cache) for _ in range(READERS)]
        pool.submit(write, cache).result()
        for n, reader in enumerate(readers):
            seen = reader.result()
            assert seen == sorted(seen)
            print(f"reader {n} saw versions {sorted(set(seen))} in {len(seen)} reads, none torn")


if __name__ == "__main__":
    main()
