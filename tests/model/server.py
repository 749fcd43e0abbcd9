"""Just enough of Redis to run dlock's scripts under lupa, on the world's clock."""

import collections
import copy
import functools
import hashlib
import json
import math
import re
import zlib
from typing import NamedTuple

from lupa import lua51

from dlock._protocol import scripts

EPOCH = 1_800_000_000

_lua = lua51.LuaRuntime(encoding=None)


def _to_python(value):
    if lua51.lua_type(value) == "table":
        if len(value):
            return [_to_python(item) for item in value.values()]
        return {key.decode(): _to_python(item) for key, item in value.items()}
    if isinstance(value, bytes):
        return value.decode()
    assert abs(value) < 1e14, "cjson would round this number"
    return value


def _to_lua(value):
    if isinstance(value, dict):
        return _lua.table_from({key.encode(): _to_lua(item) for key, item in value.items()})
    if isinstance(value, list):
        return _lua.table_from([_to_lua(item) for item in value])
    return value.encode() if isinstance(value, str) else value


@functools.lru_cache(1024)
def _decode(text):
    return _to_lua(json.loads(text))


_copy = _lua.execute(b"""
    local function copy(value)
      if type(value) ~= 'table' then return value end
      local fresh = {}
      for key, item in pairs(value) do fresh[key] = copy(item) end
      return fresh
    end
    return copy
""")

_lua.globals()[b"cjson"] = _lua.table_from(
    {
        b"encode": lambda table: json.dumps(_to_python(table), separators=(",", ":")).encode(),
        b"decode": lambda text: _copy(_decode(text)),
    }
)


def _function(source):
    return _lua.eval(b"function(redis, KEYS, ARGV) %b\nend" % source)


@functools.cache
def _compile(source, steps):
    # A small allowance makes a few entries do what hundreds would.
    assert source.count(b"STEPS = 100") == 1
    return _function(source.replace(b"STEPS = 100", b"STEPS = %d" % steps))


@functools.cache
def _alone(module):
    """A script that runs just this module, and returns its value."""
    return _function(scripts.link(module, {}).encode())


@functools.cache
def _without_fast_paths(request):
    modules = scripts.modules_for("lock", request) | {"<thin>": None, "<shortcut>": None}
    return _function(scripts.link("main", modules).encode())


class Outcome(NamedTuple):
    reply: bytes | None
    records: dict  # with a thin lock inflated
    expiry: int | None
    messages: list


def _meaning(outcome):
    """What a thin lock and the engine have to agree on. The rest is checked here, or is a hint."""
    _, progress, id, role, stamp, _, token, *figures = outcome.reply.decode().split()
    records = copy.deepcopy(outcome.records)
    state = records["state"]

    # These are only bounds, and the two work them out differently.
    deadlines = [record["deadline"] for record in records.values() if "deadline" in record]
    due, horizon = state.pop("due", None), state.pop("horizon")
    assert all(due <= deadline <= horizon for deadline in deadlines), "a deadline is out of bounds"
    assert all(deadline <= outcome.expiry for deadline in deadlines), "the key expires too soon"
    state.pop("shortest", None)

    # A napping head is about to call anyway, so it need not be woken to correct its timer.
    messages = [sent for sent in outcome.messages if not ("nap" in state and b" wait " in sent[1])]

    if role != "hold":  # a client takes nothing else from the reply to a release
        state.pop("newest", None)
        state.pop("stale", None)
        return id, role, records, messages

    # The engine draws a stamp and then a token, where a thin lock uses one number for both. And
    # only a waiter needs its ticket.
    holder = records[id]
    assert token == holder.pop("token") == state.pop("token") == state.pop("last")
    assert int(token) >= int(stamp)
    del holder["ticket"]
    return id, role, progress, stamp, figures, records, messages


class Server:
    def __init__(self, world, steps):
        self._world, self._steps = world, steps
        self._hashes, self._expiry, self.scripts, self.channels = {}, {}, {}, {}
        self._redis = _lua.table_from({b"call": self._call, b"pcall": self._call})
        self.after_script = lambda key, request, reply: None
        self.compares = True
        self.compared = collections.Counter()  # how many calls each fast path has answered

    @property
    def ms(self):
        return int((EPOCH + self._world.time) * 1000)

    def time_of(self, ms):
        return ms / 1000 - EPOCH

    def hash(self, key):
        if self._expiry.get(key, self.ms) < self.ms:
            del self._hashes[key], self._expiry[key]
        return self._hashes.get(key, {})

    def is_persistent(self, key):
        return bool(self.hash(key)) and key not in self._expiry

    def keys(self):
        return [key for key in list(self._hashes) if self.hash(key)]

    def execute(self, link, verb, *words):
        """Returns the reply, or the text of an error."""
        if verb == b"EVAL":
            self.scripts[hashlib.sha1(words[0]).hexdigest().encode()] = words[0]
            return self._evaluate(*words)
        if verb == b"EVALSHA":
            source = self.scripts.get(words[0])
            return self._evaluate(source, *words[1:]) if source else "NOSCRIPT No such script"
        if verb in (b"SUBSCRIBE", b"UNSUBSCRIBE"):
            listeners = self.channels.setdefault(words[0], {})
            listeners.pop(link, None) if verb == b"UNSUBSCRIBE" else listeners.setdefault(link)
            return [verb.lower(), words[0], 1]
        if verb == b"TIME":
            return self._time()
        return {b"PING": [b"pong", b""], b"HELLO": [b"mode", b"standalone"], b"INFO": b""}[verb]

    def hang_up(self, link):
        for listeners in self.channels.values():
            listeners.pop(link, None)

    def _evaluate(self, source, _, key, *arguments):
        if self.compares and b'"thin":' in arguments[0]:
            self._compare(re.match(rb"-- dlock lock (\w+)", source)[1].decode(), key, arguments)
        reply = self._run(_compile(source, self._steps), key, arguments)
        if not isinstance(reply, bytes):
            return reply[b"err"].decode()
        self._world.say("redis:", arguments[0].decode(), "->", reply)
        self.after_script(key, arguments[0], reply)
        return reply

    def _run(self, script, key, arguments):
        return script(self._redis, _lua.table_from([key]), _lua.table_from(arguments))

    def _compare(self, request, key, arguments):
        """The fast path that answers does what the engine would. The others change nothing."""

        def rehearse(script, **options):
            return self._rehearse(script, key, arguments, **options)

        if self._run(_alone("window"), key, arguments):
            return  # no fast path is tried
        untouched, engine = rehearse(lambda *_: None), _without_fast_paths(request)
        if (thin := rehearse(_alone("thin"))).reply:
            # A thin lock leaves it to a later call to sweep, and to notice that the head is dead.
            state = untouched.records.get("state", {})
            if state.get("due", math.inf) > self.ms and "cursor" not in state:
                expected = rehearse(engine, all_listen=True)
                assert _meaning(thin) == _meaning(expected), "the thin lock is not the engine"
                self.compared["thin"] += 1
            return
        assert thin == untouched, "the thin lock gave up late"
        if (shortcut := rehearse(_alone(f"shortcuts/{request}"))).reply:
            assert shortcut == rehearse(engine), "a shortcut is not the engine"
            self.compared["shortcut"] += 1
        else:
            assert shortcut == untouched, "a shortcut gave up late"

    def _rehearse(self, script, key, arguments, all_listen=False):
        """All that the script would do, tried on a copy."""
        twin, messages = Server(self._world, self._steps), []
        if self.hash(key):
            twin._hashes[key], twin._expiry[key] = dict(self.hash(key)), self._expiry[key]
        twin.channels, twin._publish = self.channels, lambda *message: messages.append(message)
        if all_listen:
            twin._pubsub = lambda _, channel: [channel, 1]
        reply = twin._run(script, key, arguments)
        records = {field.decode(): json.loads(text) for field, text in twin.hash(key).items()}
        if records and "id" not in records["state"]:
            inflated = twin._run(_alone("hash"), key, arguments)
            for record in filter(None, (inflated[b"state"], inflated[b"thin_holder"])):
                records[record[b"id"].decode()] = _to_python(record)
        return Outcome(reply, records, twin._expiry.get(key), messages)

    def _call(self, verb, *words):
        reply = getattr(self, "_" + verb.decode().lower())(*words)
        return _lua.table_from(reply, recursive=True) if isinstance(reply, list) else reply

    def _time(self):
        return [b"%d" % part for part in divmod(int((EPOCH + self._world.time) * 1e6), 10**6)]

    def _exists(self, key):
        return int(bool(self.hash(key)))

    def _hget(self, key, field):
        return self.hash(key).get(field, False)

    def _hexists(self, key, field):
        return int(field in self.hash(key))

    def _hlen(self, key):
        return len(self.hash(key))

    def _hset(self, key, *pairs):
        self._hashes[key] = self.hash(key) | dict(zip(pairs[::2], pairs[1::2], strict=True))

    def _hdel(self, key, *fields):
        for field in fields:
            self.hash(key).pop(field, None)

    def _hscan(self, key, cursor, _, count):
        """As in Redis, a field that is there all through a scan is returned, and others may be."""
        rest = sorted((zlib.crc32(field) + 1, field) for field in self.hash(key))
        rest = [row for row in rest if row[0] >= int(cursor)]
        page = [word for _, field in rest[:count] for word in (field, self.hash(key)[field])]
        return [b"%d" % (rest[count][0] if len(rest) > count else 0), page]

    def _pexpireat(self, key, when):
        if self.hash(key):
            self._expiry[key] = int(when)

    def _persist(self, key):
        return int(self._expiry.pop(key, None) is not None)

    def _pexpire(self, key, span):
        self._pexpireat(key, self.ms + int(span))

    def _pttl(self, key):
        return self._expiry[key] - self.ms

    def _pubsub(self, _, channel):
        return [channel, len(self.channels.get(channel, ()))]

    def _publish(self, channel, message):
        for link in list(self.channels.get(channel, ())):
            link.push([b"message", channel, message])
