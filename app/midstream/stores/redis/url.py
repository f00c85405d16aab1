"""What a --redis URL means. No message here repeats the URL, which may hold a password."""

import re
import ssl
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from midstream.model.errors import CommandError

# A host and a port, or the path of a Unix socket and 0.
Address = tuple[str, int]

_SCHEME = re.compile(r"(rediss?)(?:\+(sentinel|cluster))?|unix")
_HOST = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+))(?::([0-9]{1,5}))?")
_TLS_FILES = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")


@dataclass(frozen=True)
class RedisUrl:
    mode: str
    addresses: list[Address]
    service: str
    # Arguments for redis-py's connections: to a data server, and to a Sentinel.
    options: dict[str, Any] = field(repr=False)
    sentinel_options: dict[str, Any] = field(repr=False)
    tls: bool = False


def parse_url(text: str) -> RedisUrl:
    try:
        return _parse(text)
    except ValueError as error:
        raise CommandError(f"--redis: {error}") from None


def _parse(text: str) -> RedisUrl:
    # urlsplit would refuse a list of IPv6 hosts, and its messages quote the URL.
    match = re.fullmatch(r"([a-z+]+)://(?:([^/?#]*)@)?([^/?#@]*)([/?][^#@]*)?", text)
    scheme = match and _SCHEME.fullmatch(match[1])
    if not match or not scheme:
        raise ValueError(
            "write redis://, redis+sentinel://, redis+cluster:// (rediss for TLS) or unix://, "
            "and percent-encode any of / ? # @ in a password"
        )
    mode, tls = scheme[2] or "single", scheme[1] == "rediss"
    rest = urlsplit(f"//host{match[4] or ''}")
    query = dict(parse_qsl(rest.query.replace("+", "%2B")))
    username, _, password = (match[2] or "").partition(":")
    secure = {name: query.pop(name) for name in _TLS_FILES if tls and name in query}
    _check_tls_files(secure)
    options: dict[str, Any] = {"username": unquote(username) or None, "password": unquote(password) or None, **secure}
    sentinel = {name: query.pop(f"sentinel_{name}", None) for name in ("username", "password") if mode == "sentinel"}
    if query:
        raise ValueError(
            f"its query takes {', '.join(_TLS_FILES)} with rediss, and sentinel_username, sentinel_password"
        )
    if match[1] == "unix":
        if not rest.path:
            raise ValueError("write the socket's whole path after unix://, as in unix:///run/redis.sock")
        return RedisUrl(mode, [(unquote(rest.path), 0)], "", options, {})
    steps = [unquote(step) for step in rest.path.split("/") if step]
    if mode == "sentinel" and not steps:
        raise ValueError("name the primary that Sentinel watches, as in redis+sentinel://host:26379/mymaster")
    service = steps.pop(0) if mode == "sentinel" else ""
    if steps:
        if len(steps) > 1 or not re.fullmatch("[0-9]{1,9}", steps[0]) or (mode == "cluster" and int(steps[0])):
            raise ValueError("its path may only end in the number of a database, which for a cluster is 0")
        options["db"] = int(steps[0])
    addresses = [_address(host, 26379 if mode == "sentinel" else 6379) for host in match[3].split(",")]
    if mode == "single" and len(addresses) > 1:
        raise ValueError("several hosts need redis+sentinel:// or redis+cluster://")
    return RedisUrl(mode, addresses, service, options, sentinel | secure, tls)


def _address(text: str, default_port: int) -> Address:
    match = _HOST.fullmatch(text)
    if not match or not 0 < (port := int(match[3] or default_port)) < 65536:
        raise ValueError("write each server as host or host:port")
    return match[1] or match[2], port


def _check_tls_files(files: dict[str, str]) -> None:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if "ssl_ca_certs" in files:
            context.load_verify_locations(files["ssl_ca_certs"])
        if "ssl_certfile" in files:
            context.load_cert_chain(files["ssl_certfile"], files.get("ssl_keyfile"))
    except OSError as error:
        raise ValueError(f"cannot load {' or '.join(files)}: {error.strerror}") from None
