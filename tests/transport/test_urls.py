"""How a server URL is read. Nothing here connects, since a misread URL could lead anywhere."""

import itertools
import pickle
import traceback
from urllib.parse import quote

import pytest
import redis
import redis.asyncio
from click.testing import CliRunner

import dlock
import dlock.asyncio
from dlock._transport.resolve import resolve
from dlock.cli import main


@pytest.fixture
def make(flavor):
    return dlock.Client if flavor == "threads" else dlock.asyncio.Client


@pytest.fixture
def read(flavor):
    """What a URL comes to, after a trip through pickle."""

    def read(url):
        found = resolve(url, redis if flavor == "threads" else redis.asyncio, None)
        found = pickle.loads(pickle.dumps(found))
        facts = found.endpoint.options | {"kind": found.endpoint.kind.__name__}
        facts |= {"at": found.endpoint.address, "db": facts.get("db", 0), "service": found.service}
        facts["sentinels"] = [one.address for one in found.sentinels]
        facts["sentinel_password"] = [one.options.get("password") for one in found.sentinels]
        return facts

    return read


def everything_in(error):
    """The text of an error and of those behind it, shown or not."""
    if error is None:
        return ""
    own = "".join(traceback.format_exception_only(error)) + repr(error)
    return own + everything_in(error.__cause__) + everything_in(error.__context__)


TLS, UNIX = {"kind": "SSLConnection"}, {"kind": "UnixDomainSocketConnection"}
TWO = {"sentinels": [("a", 26379), ("b", 2)], "service": "m"}

READ = {
    "redis://": {"at": ("localhost", 6379)},
    "REDIS://Host": {"at": ("host", 6379), "db": 0},
    "redis://h:/": {"at": ("h", 6379), "db": 0},
    "redis://h//": {"db": 0},
    "redis://my_host.:1/03/": {"at": ("my_host.", 1), "db": 3},
    "redis://bücher.example:65535": {"at": ("bücher.example", 65535)},
    "redis://[::1]:7/2": {"at": ("::1", 7), "db": 2},
    "redis://[fe80::1%25Eth0]": {"at": ("fe80::1%Eth0", 6379)},
    "redis://:7": {"at": ("localhost", 7)},
    "redis://:pw@/1": {"at": ("localhost", 6379), "db": 1, "password": "pw"},
    "redis://h/0?db=2": {"db": 2},
    "redis://h/2?db=2&db=2": {"db": 2},
    "redis://h?db=2&password=&": {"db": 2},
    "redis://h/2#cache": {"at": ("h", 6379), "db": 2},
    "redis://?host=h&port=7": {"at": ("h", 7)},
    "redis://h?port=7": {"at": ("h", 7)},
    "redis://:pw\n@h\n:7/2\r\n": {"password": "pw", "at": ("h", 7), "db": 2},
    "redis://me@corp:p@s:s w%rd+@h": {"username": "me@corp", "password": "p@s:s w%rd+"},
    "redis://h?password=p@s/s?&client_name=me@h": {"password": "p@s/s?", "client_name": "me@h"},
    "redis://h?socket_timeout=1&max_connections=2&timeout=3&protocol=3": {"protocol": 2},
    "redis://h?socket_keepalive=no&encoding=latin-1": {"socket_keepalive": False},
    "valkeys://h?ssl_check_hostname=false": TLS | {"ssl_check_hostname": False},
    "rediss://h?ssl_cert_reqs=none": {"ssl_cert_reqs": "none"},
    "rediss://h?ssl_cert_reqs=CERT_NONE": {"ssl_cert_reqs": "none"},
    "rediss://h?ssl_cert_reqs=CERT_OPTIONAL": {"ssl_cert_reqs": "optional"},
    "rediss://h?ssl_cert_reqs=ssl.CERT_REQUIRED": {"ssl_cert_reqs": "required"},
    "unix:///run/redis@1.sock?db=2": UNIX | {"at": ("/run/redis@1.sock", 0), "db": 2},
    "unix://u:pw@/a%20b": {"at": ("/a b", 0), "username": "u", "password": "pw"},
    "unix://localhost/s": {"at": ("/s", 0)},
    "unix://?path=/s": {"at": ("/s", 0)},
    "redis+socket://:pw@/s?virtual_host=2": UNIX | {"at": ("/s", 0), "db": 2, "password": "pw"},
    "socket:///s?virtual_host=/2": UNIX | {"db": 2},
    "redis+sentinel://a,b:2/m": TWO | {"db": 0},
    "redis+sentinel://a,b:2,a:26379/m/3/": TWO | {"db": 3},
    "redis+sentinel://a,b:2?master_name=m&db=3": TWO | {"db": 3},
    "redis+sentinel://[::1],[::2]:2/m%2F#": {
        "sentinels": [("::1", 26379), ("::2", 2)],
        "service": "m/#",
    },
    "rediss+sentinel://:p@w@a/m?sentinel_password=s@#&ssl_cert_reqs=CERT_NONE": TLS
    | {"password": "p@w", "sentinel_password": ["s@#"], "ssl_cert_reqs": "none"},
    "sentinel://a;sentinel://b:2?master_name=m": TWO,
    "sentinel://a?master_name=m;sentinel://b:2;": TWO,
    "sentinel://a;b:2/3?master_name=m": TWO | {"db": 3},
    "sentinel://:p;w@a/3;sentinel://:p;w@b:2/3?master_name=m": TWO
    | {"db": 3, "password": "p;w", "sentinel_password": [None, None]},
}


@pytest.mark.parametrize("url", READ)
def test_what_a_url_means(read, url):
    facts = read(url)
    assert {name: facts[name] for name in READ[url]} == READ[url]


REFUSED = {
    "must start with": ["", "h:6379", "http://h", "redis:/h", "'redis://h'"],
    "database that is not a number": [
        *(f"redis://h/{db}" for db in ("abc", "1/2", "-1", "1.0", "1_0", "²", "9" * 20, "0&a=1")),
        "redis://h?db=x",
        "redis://h?db=-1",
        "redis://h?db=1;password=x",
        "unix:///s?db=x",
        "redis+socket:///s?virtual_host=x",
        "redis+sentinel://a/m/x",
        "redis+sentinel://a/m/1/2",
        "sentinel://a/x?master_name=m",
    ],
    "db twice": [
        "redis://h?db=1&db=2",
        "redis+socket:///s?db=1&virtual_host=2",
        "redis+sentinel://a/m/1?db=2",
        "sentinel://a/1;sentinel://b/2?master_name=m",
    ],
    "twice, with different values": [
        "redis://h?host=g",
        "redis://h:1?port=2",
        "redis://h?client_name=a&client_name=b",
        "unix:///s?path=/t",
        "redis+sentinel://a/m?master_name=n",
        "sentinel://:p@a;sentinel://:q@b?master_name=m",
    ],
    "port that is not": [
        *(f"redis://h:{port}" for port in ("0", "65536", "-1", "x", "1.0", "9" * 20)),
        "redis://h?port=0",
        "redis+sentinel://a,b:0/m",
        "sentinel://a;b:99999?master_name=m",
    ],
    "empty host": [
        "redis+sentinel://a,/m",
        "redis+sentinel://:26379/m",
        "sentinel://a;;b?master_name=m",
    ],
    "neither a name nor an address": [
        f"redis://{host}"
        for host in ("a b", "h ", "6379", "a..b", "${HOST}", "[h]", "[:h]", "a%2Fb")
    ],
    "other than host:port": ["redis://::1", "redis://a:1,b:2", "redis://a;b", "redis://[::1]7"],
    "list of URLs": ["redis://a/0;redis://b/0", "redis+sentinel://a/m;redis+sentinel://b/m"],
    "three slashes": ["unix://tmp/s", "unix://s", "redis+socket://h:1/s"],
    "names no socket": ["unix://", "unix:///", "unix://?db=1"],
    "has a #": [
        "redis://h#/1",
        "redis://h?password=a#b",
        "redis://h#:7",
        "redis://h#?db=1",
        "unix:///s#1",
    ],
    "line break": ["redis://a\nb", "redis://h/1\n2", "redis://:p\tw@h", "unix:///a\nb"],
    "not UTF-8": ["redis://:%ff@h"],
    "unknown option, 'database'": ["redis://:pw@h?database=1", "redis+sentinel://a/m?database=1"],
    "has port, which": ["unix:///s?port=1"],
    "without a value": ["redis://h?1", "redis://h?db:1"],
    "rediss://": ["redis://h?ssl=true", "sentinel://a?master_name=m&ssl_cert_reqs=CERT_NONE"],
    "required, optional or none": ["rediss://h?ssl_cert_reqs=no"],
    "socket_read_size cannot": ["redis://h?socket_read_size=x"],
    "redis-py refuses": ["redis://h?encoding=x"],
    "give a redis-py client": ["redis://h?credential_provider=my.Provider"],
    "names no Sentinels": ["redis://h?master_name=m"],
    "host or port option": ["redis+sentinel://a/m?port=1"],
    "host:port/service": ["redis+sentinel://a,b", "redis+sentinel://a//1"],
    "?master_name=": ["sentinel://a;sentinel://b", "sentinel://a;b/1", "sentinel://a/mymaster"],
}


@pytest.mark.parametrize(("url", "why"), [(u, why) for why in REFUSED for u in REFUSED[why]])
def test_what_is_refused(make, url, why):
    with pytest.raises(ValueError, match="server URL") as caught:
        make(url)
    assert why in str(caught.value)


FORMS = [
    "redis://{}@h:7/2",
    "rediss://{}@h",
    "valkey://{}@h?db=2",
    "unix://{}@/s?db=2",
    "redis+socket://{}@/s",
    "redis+sentinel://{}@a,b:2/m/2",
    "sentinel://{}@a;b:2/2?master_name=m",
    "sentinel://{0}@a;sentinel://{0}@b:2?master_name=m",
]
MARKS = [*"?#/@[]%:;,&=\\ \n\t", "\N{FULLWIDTH NUMBER SIGN}", "?db=", "?zq=", "?timeout=", "://"]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("where", ["password", "username"])
def test_a_raw_secret_is_read_whole_or_refused_unprinted(read, form, where):
    def url(secret):
        return form.format(f"u:{secret}" if where == "password" else f"{secret}:pw")

    for one, two in itertools.product(MARKS, ["", *"?#/@"]):
        # Digits pass for a port or a database, and letters for a host.
        for secret in (f"4711{one}zq{two}xj", f"{one}{two}4711", f"zq{two}{one}4711"):
            if where == "username" and ":" in secret:
                continue  # that is where a user ends
            expected = read(url(quote(secret, safe="")))
            assert expected[where] == secret
            try:
                facts, text = read(url(secret)), ""
            except ValueError as error:
                facts, text = expected, everything_in(error)
            assert not any(part in text for part in ("4711", "zq", "xj")), secret
            if "%47" not in secret and secret.isprintable():  # else it is decoded, or trimmed
                assert facts == expected, secret
            assert facts | {where: secret} == expected, secret


@pytest.mark.parametrize("secret", ["zq&xj", "zq&xj=4711", "zq&db=xj", "&xj=1"])
@pytest.mark.parametrize("start", ["redis://h?", "unix:///s?", "redis+sentinel://a/m?sentinel_"])
def test_a_password_option_that_is_cut_short_is_refused_unprinted(make, start, secret):
    with pytest.raises(ValueError, match="server URL") as caught:
        make(f"{start}password={secret}")
    assert not any(part in everything_in(caught.value) for part in ("4711", "zq", "xj"))


@pytest.mark.parametrize("variable", ["DLOCK_URL", "REDIS_URL"])
def test_a_bad_url_in_the_environment_is_named_by_its_variable(make, monkeypatch, variable):
    monkeypatch.setenv("DLOCK_URL", "")
    monkeypatch.setenv(variable, "redis://:4711?zq@h")
    with pytest.raises(ValueError, match=f"{variable}: .*percent-encode") as caught:
        make()
    assert not any(part in everything_in(caught.value) for part in ("4711", "zq"))


@pytest.mark.parametrize("option", [True, False], ids=["--url", "DLOCK_URL"])
def test_a_command_takes_a_bad_url_for_bad_usage(dead_url, option):
    url = f"{dead_url}?zq@{dead_url.removeprefix('redis://')}"  # misread, it is still our own port
    arguments, env = (["--url", url], {}) if option else ([], {"DLOCK_URL": url})
    result = CliRunner().invoke(main, ["ls", *arguments], env=env)
    assert result.exit_code == 2
    assert "percent-encode" in result.output
    assert "zq" not in result.output
