"""Gives a pool the client or the handle as an argument, and prints the results."""

import multiprocessing
import sys

import counter


def with_client(client):
    return counter.serve(client.lock("counter"))


if __name__ == "__main__":
    method, calls = sys.argv[1], int(sys.argv[2])
    ways = [(counter.serve, [counter.lock]), (with_client, [counter.client])]
    with multiprocessing.get_context(method).Pool(counter.AT_ONCE) as pool:
        results = [pool.apply_async(*ways[call % 2]) for call in range(calls)]
        print(*[result.get() for result in results], sep="\n")
        pool.close()
        pool.join()
