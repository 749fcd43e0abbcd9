"""One way to wait for, and be let through by, every kind of synchronizer."""

HELD = ("read", "write", "semaphore", "gate", "multilock")
KINDS = (*HELD, "condition", "latch", "barrier")


def handle(client, kind, name, **options):
    match kind:
        case "read" | "write":
            return getattr(client.rwlock(name, **options), kind)
        case "semaphore":
            return client.semaphore(name, 1, **options)
        case "gate":
            options.pop("fair", None)
            return client.gate(name, 1, **options)
        case "multilock":
            # The extra name sorts first, so it is already held during a wait for the other.
            return client.multilock([name, f"+{name}"], **options)
        case "condition":
            return client.lock(name, **options).condition()
        case "latch":
            return client.latch(name, 1)
        case "barrier":
            return client.barrier(name, 2)


def obstacle(client, kind, name):
    """What excludes a holder of this kind."""
    return handle(client, kind if kind in ("semaphore", "gate") else "write", name)


def go_through(client, kind, name, *, fair=True, **how):
    """Wait at the `Gate` of this name, and keep nothing. False means a timeout."""
    it = handle(client, kind, name, fair=fair)
    if kind == "condition":
        with it:
            return it.wait(**how)
    if kind == "latch":
        return it.wait(**how)
    if kind == "barrier":
        return it.wait(**how) in (0, 1)
    if passed := it.acquire(**how):
        it.release()
    return passed


def census(client, name):
    """How many hold a name of any kind, and how many wait for it or for its conditions."""
    info = client.lock(name).info()
    return len(info.holders), len(info.waiters) + sum(map(len, info.conditions.values()))


class Gate:
    """Keeps `go_through` waiting until the thread that made it calls `open()`."""

    def __init__(self, client, kind, name):
        self.client, self.kind, self.name = client, kind, name
        self._it = (obstacle if kind in HELD else handle)(client, kind, name)
        if kind in HELD:
            self._it.acquire()

    def waiting(self):
        return census(self.client, self.name)[1]

    def idle(self):
        return all(census(self.client, n) == (0, 0) for n in (self.name, f"+{self.name}"))

    def open(self):
        if self.kind == "condition":
            with self._it:
                self._it.notify_all()
        elif self.kind == "latch":
            self._it.count_down()
        elif self.kind == "barrier":
            self._it.wait()
        else:
            self._it.release()
