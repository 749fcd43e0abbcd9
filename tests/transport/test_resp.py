"""The parser gives the same replies however the bytes are cut up, and never reads them twice."""

import pytest
import redis
from hypothesis import given, settings
from hypothesis import strategies as st

from dlock._transport import resp
from dlock._transport.memory import _encode

texts = st.lists(st.sampled_from([b"\r\n", b"$", b"*3", b"1", b"x"]), max_size=4).map(b"".join)
replies = st.recursive(st.none() | st.integers() | texts, lambda inner: st.lists(inner, max_size=4))


@settings(max_examples=500, derandomize=True, deadline=None, database=None)
@given(st.lists(replies | st.lists(texts, min_size=3, max_size=3), max_size=4), st.data())
def test_any_cut(sent, data):
    stream = b"".join(map(_encode, sent))
    cuts = sorted({0, len(stream), *data.draw(st.sets(st.integers(0, len(stream)), max_size=5))})
    parser = resp.Parser()
    pieces = (stream[start:end] for start, end in zip(cuts, cuts[1:], strict=False))  # noqa: RUF007
    assert [reply for piece in pieces for reply in parser.feed(piece)] == sent


def test_a_huge_reply_is_parsed_once(monkeypatch):
    sent = [[b"%d" % n for n in range(100_000)], b"x" * 5_000_000]
    stream, parser, parsed = b"".join(map(_encode, sent)), resp.Parser(), []
    parse = parser._parse
    monkeypatch.setattr(parser, "_parse", lambda data: parsed.append(len(data)) or parse(data))
    pieces = (stream[at : at + 4096] for at in range(0, len(stream), 4096))
    assert [reply for piece in pieces for reply in parser.feed(piece)] == sent
    assert sum(parsed) < 1.1 * len(stream)


@pytest.mark.parametrize("data", [b"HTTP/1.1 400\r\n", b"$x\r\n", b"*\r\n", b":1.5\r\n"])
def test_another_protocol_is_an_invalid_response(data):
    with pytest.raises(redis.InvalidResponse):
        resp.Parser().feed(data)
