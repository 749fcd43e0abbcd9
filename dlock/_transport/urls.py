"""Reads a server URL, and refuses one that could be taken for another server or database.

Any part of a misread URL may be part of a password. So errors do not quote it, and are not raised
while another error, which might, is being handled.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import ipaddress
import re
from types import ModuleType
from typing import Any
from urllib.parse import unquote, urlencode

import redis

from dlock._transport import memory
from dlock._transport.settings import IGNORED, Address, Deployment, Endpoint, anonymous, endpoint

_SCHEMES = {
    "redis": "Connection",
    "rediss": "SSLConnection",
    "valkey": "Connection",
    "valkeys": "SSLConnection",
    "unix": "UnixDomainSocketConnection",
    "redis+socket": "UnixDomainSocketConnection",  # Celery's broker
    "socket": "UnixDomainSocketConnection",  # Celery's result backend
    "redis+sentinel": "Connection",
    "rediss+sentinel": "SSLConnection",
    "sentinel": "Connection",  # Celery's
}
# Options whose value is free text, in which an @ is no sign of a password cut short.
_TEXT = re.compile(
    r"(sentinel_)?(username|password)|(client|master|lib)_name|lib_version|path"
    r"|ssl_(password|keyfile|certfile|ca_\w+|ciphers)"
)
# Options whose value is an object, which a URL cannot give.
_OBJECTS = {
    "command_packer",
    "credential_provider",
    "driver_info",
    "encoder_class",
    "redis_connect_func",
    "socket_keepalive_options",
    "socket_type",
    "ssl_ocsp_context",
}
_SENTINELS = ("master_name", "sentinel_username", "sentinel_password")
_ENCODE = (
    "percent-encode any / ? # & or % in a user or password, as urllib.parse.quote(text, safe='') "
    "does"
)

Settings = dict[str, Any]


def from_url(url: str, flavour: ModuleType) -> Deployment:
    scheme, found, rest = url.lstrip().partition("://")
    scheme = scheme.lower()
    if found and scheme == "memory":
        return Deployment(endpoint(*memory.connection(rest)))
    if not found or scheme not in _SCHEMES:
        schemes = ", ".join(f"{known}://" for known in [*_SCHEMES, "memory"])
        raise ValueError(f"a server URL must start with one of {schemes}")
    # A value that was read from a file often brings its line's end along.
    rest = re.sub(r"[\t\r\n]+(?=[@:/?&,;]|\Z)", "", rest)
    if re.search(r"[\t\r\n\0]", rest):
        raise _bad("has a line break, a tab or a NUL inside", "remove it, or percent-encode it")
    kind = getattr(flavour, _SCHEMES[scheme])
    if scheme == "sentinel":
        return _sentinels(kind, *_celery_sentinels(rest), flavour)
    if re.search(r";\s*(redis|valkey|sentinel)[\w+]*://", rest):
        raise _bad("is a list of URLs", "give one, since two servers would each grant the lock")
    if scheme.endswith("+sentinel"):
        return _sentinels(kind, *_listed_sentinels(rest), flavour)
    if kind is flavour.UnixDomainSocketConnection:
        return Deployment(_endpoint(kind, _socket(rest), flavour))
    return Deployment(_endpoint(kind, _server(rest), flavour))


def _bad(cause: str, remedy: str) -> ValueError:
    return ValueError(f"the server URL {cause}; {remedy}")


def _server(rest: str) -> Settings:
    """[user:password@]host[:port][/db][?options]"""
    host, path, settings = _split(_without_fragment(rest))
    _put_address(settings, host)
    in_path: Settings = {}
    _put_database(in_path, path)
    return {"host": "localhost"} | in_path | settings  # as redis-py reads it


def _socket(rest: str) -> Settings:
    """[user:password@]/path[?options]"""
    if "#" in rest.partition("?")[0]:
        raise _bad("has a # before its options", f"write %23 in a path, and {_ENCODE}")
    host, path, settings = _split(_without_fragment(rest), socket=True)
    if host.lower() not in ("", "localhost"):
        raise _bad(
            "has a host before its socket's path",
            f"write three slashes, as in unix:///run/redis.sock, and {_ENCODE}",
        )
    _put(settings, "path", _decode(path))
    if not settings.get("path", "").strip("/"):
        raise _bad("names no socket", "write its path, as in unix:///run/redis.sock")
    return settings


def _listed_sentinels(rest: str) -> tuple[list[str], Settings]:
    """[user:password@]host[:port],host[:port]/service[/db][?options]"""
    hosts, path, settings = _split(rest)
    service, _, database = path[1:].partition("/")
    _put(settings, "master_name", _decode(service))
    _put_database(settings, database)
    if "master_name" not in settings:
        raise _bad("names no service", "write redis+sentinel://host:port,host:port/service[/db]")
    return hosts.split(","), settings


def _celery_sentinels(rest: str) -> tuple[list[str], Settings]:
    """[user:password@]host[:port][/db][?options], with more URLs or hosts after semicolons."""
    places: list[str] = []
    settings: Settings = {}
    for one in re.split(r"(?i);\s*sentinel://", rest.removesuffix(";")):
        hosts, path, given = _split(one)
        places += re.split("[;,]", hosts)
        for name, value in given.items():
            _put(settings, name, value)
        if "master_name" in settings or not re.match("/[a-zA-Z]", path):
            _put_database(settings, path)
        else:
            raise _bad("has a name in place of a database", "give the service as ?master_name=NAME")
    if "master_name" not in settings:
        raise _bad(
            "names no service",
            "add ?master_name=NAME, with the master_name of Celery's transport options",
        )
    return places, settings


def _sentinels(kind: type, hosts: list[str], settings: Settings, flavour: ModuleType) -> Deployment:
    service = settings.pop("master_name")
    theirs = {name: value for name, value in settings.items() if name.startswith("ssl_")}
    for name in ("username", "password"):
        _put(theirs, name, settings.pop(f"sentinel_{name}", ""))
    places: dict[Address, Settings] = {}  # one that is listed twice must not count twice
    for host in hosts:
        place: Settings = {}
        _put_address(place, host)
        if "host" not in place:
            raise _bad("has an empty host", "write each Sentinel's name or address")
        places[place["host"], place.setdefault("port", 26379)] = place
    if settings.keys() & {"host", "port"}:
        raise _bad("has a host or port option", "list the Sentinels before the path instead")
    return Deployment(
        _endpoint(kind, settings | next(iter(places.values())), flavour),
        sentinels=tuple(_endpoint(kind, theirs | place, flavour) for place in places.values()),
        service=service,
    )


def _without_fragment(rest: str) -> str:
    """A fragment means nothing here, unless it is the rest of something that the # has cut."""
    rest, found, fragment = rest.partition("#")
    last = re.search(r"[?&](\w+)=[^&]*\Z", rest)
    if found and (re.search("[@:/?&=]", fragment) or (last and _TEXT.fullmatch(last[1]))):
        raise _bad("has a # that cuts it short", _ENCODE)
    return rest


def _split(rest: str, socket: bool = False) -> tuple[str, str, Settings]:
    """The hosts, the path, and the settings that the options and the credentials give."""
    rest, _, query = rest.partition("?")
    authority, slash, path = rest.partition("/")
    credentials, at, hosts = authority.rpartition("@")
    # A socket's name may have an @, as systemd's instances do.
    if ("@/" in path and (at or ":" in path)) if socket else "@" in path:
        raise _bad("has an @ after a /", _ENCODE)
    settings = _options(query)
    username, _, password = credentials.partition(":")
    given = {"username": _decode(username), "password": _decode(password)}
    return hosts, slash + path, settings | {name: value for name, value in given.items() if value}


def _options(query: str) -> Settings:
    pairs = [option.replace("+", " ").partition("=") for option in query.split("&") if option]
    if any("@" in name + value and not _TEXT.fullmatch(name) for name, _, value in pairs):
        raise _bad("has an @ after a ?", _ENCODE)
    if not all(equals for _, equals, _ in pairs):
        raise _bad("has an option without a value", f"write name=value, and {_ENCODE}")
    settings: Settings = {}
    secret = False  # whether what follows could be the rest of a password with a raw &
    for raw, _, value in pairs:
        name = _decode(raw)
        if value and not _is_option(name):
            if secret:
                raise _bad("has an unknown option", f"remove it, or {_ENCODE}")
            raise _bad(f"has an unknown option, {name!r}", "remove it, or check its spelling")
        secret = secret or name.endswith(("username", "password"))
        if name in ("db", "virtual_host"):
            _put_database(settings, value)
        elif name == "port":
            _put_port(settings, value)
        elif name == "host":
            _put_host(settings, value)
        else:
            _put(settings, name, _decode(value))
    return settings


def _is_option(name: str) -> bool:
    """Whether any kind of URL has it."""
    known = {*_SENTINELS, *_OBJECTS, "virtual_host", "path", "ssl"}
    return name in known or name in _parameters(redis.SSLConnection) or name.startswith(IGNORED)


def _decode(text: str) -> str:
    with contextlib.suppress(UnicodeError):
        return unquote(text, errors="strict")
    raise _bad("has a % sequence that is not UTF-8", "write %25 for a % itself")


def _put(settings: Settings, name: str, value: object) -> None:
    """An empty value counts as not given."""
    if value != "" and settings.setdefault(name, value) != value:
        known = name in ("db", "host", "port") or _TEXT.fullmatch(name)
        what = name if known else "an option"
        raise _bad(f"gives {what} twice, with different values", "keep one of them")


def _put_database(settings: Settings, text: str) -> None:
    if text := _decode(text).strip().strip("/"):
        if not re.fullmatch("[0-9]{1,9}", text):
            raise _bad("has a database that is not a number from 0 up", "write one such as /0")
        _put(settings, "db", int(text))


def _put_address(settings: Settings, text: str) -> None:
    if not (match := re.fullmatch(r"(?:\[([^]]*:[^]]*)\]|([^:,;]*))(?::([^:,;]*))?", text)):
        raise _bad(
            "has something other than host:port",
            "put an IPv6 address in brackets, and give several hosts only for Sentinels",
        )
    _put_port(settings, match[3] or "")
    _put_host(settings, match[1] or match[2])


def _put_port(settings: Settings, text: str) -> None:
    if text := text.strip():
        if not re.fullmatch("[0-9]{1,9}", text) or not 0 < int(text) < 65536:
            raise _bad("has a port that is not a number from 1 to 65535", f"mend it, or {_ENCODE}")
        _put(settings, "port", int(text))


def _put_host(settings: Settings, text: str) -> None:
    name, percent, zone = _decode(text).partition("%")
    host = name.lower() + percent + zone
    if host and not _is_host(host):
        raise _bad("has a host that is neither a name nor an address", f"mend it, or {_ENCODE}")
    _put(settings, "host", host)


def _is_host(host: str) -> bool:
    with contextlib.suppress(ValueError):
        if ":" in host:
            ipaddress.IPv6Address(host)
            return True
        # The system would take a lone number, most likely a port, for an IPv4 address.
        return bool(re.fullmatch(rb"(?![1-9]\d*\Z)[\w.-]+", host.encode("idna")))
    return False


def _endpoint(kind: type, settings: Settings, flavour: ModuleType) -> Endpoint:
    options = anonymous(flavour)
    for name, value in settings.items():
        if name in _parameters(kind) - _OBJECTS:
            options[name] = _value(name, value, flavour)
        elif not name.startswith(IGNORED):
            raise _misplaced(name, kind is flavour.SSLConnection)
    made = endpoint(kind, options)
    with contextlib.suppress(TypeError, ValueError, LookupError, redis.RedisError):
        kind(**made.options).encoder.encode("text")
        return made
    raise _bad("has an option whose value redis-py refuses", "check the options after the ?")


@functools.cache
def _parameters(kind: type) -> set[str]:
    inits = (vars(base)["__init__"] for base in kind.__mro__ if "__init__" in vars(base))
    names = {name for init in inits for name in inspect.signature(init).parameters}
    return names - {"self", "args", "kwargs"}


def _value(name: str, value: Any, flavour: ModuleType) -> Any:
    if name in ("db", "host", "port", "path", "username", "password"):
        return value
    if name == "ssl_cert_reqs":
        value = value.lower().removeprefix("ssl.").removeprefix("cert_")
        if value not in ("required", "optional", "none"):
            raise _bad("has an unknown ssl_cert_reqs", "write required, optional or none")
    with contextlib.suppress(ValueError):
        return flavour.connection.parse_url(f"redis://?{urlencode({name: value})}")[name]
    raise _bad(f"has a value that {name} cannot take", "see redis-py's from_url for its form")


def _misplaced(name: str, secure: bool) -> ValueError:
    if name.partition("_")[0] == "ssl" and not secure:
        return _bad("has a TLS option but no TLS", "start it with rediss:// or rediss+sentinel://")
    if name in _SENTINELS:
        return _bad(f"has {name} but names no Sentinels", "start it with redis+sentinel://")
    if name in _OBJECTS:
        return _bad(f"cannot give {name}, which is an object", "give a redis-py client instead")
    return _bad(f"has {name}, which this kind of connection does not take", "remove it")
