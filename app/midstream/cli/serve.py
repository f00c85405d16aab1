"""Run the service."""

import argparse
import dataclasses
import logging
import os
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from midstream.cli import tuning
from midstream.model.durations import parse_duration
from midstream.model.errors import CommandError, quote
from midstream.model.limits import Limits
from midstream.model.roles import ROLES
from midstream.server.settings import Settings

if TYPE_CHECKING:
    from midstream.stores.base import Clock, Store

_FIELDS = {owner: [field for field in dataclasses.fields(owner) if field.metadata] for owner in (Settings, Limits)}
_TRUTH = {"1": True, "true": True, "yes": True, "on": True, "0": False, "false": False, "no": False, "off": False}
_LEVELS = ("debug", "info", "warning", "error")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Every flag is also an environment variable: --max-series is MIDSTREAM_MAX_SERIES. "
    parser.epilog += "Tokens come from MIDSTREAM_READ_TOKEN, MIDSTREAM_WRITE_TOKEN and MIDSTREAM_ADMIN_TOKEN."
    for owner, fields in _FIELDS.items():
        group = parser.add_argument_group(owner.__name__.lower())
        for field in fields:
            meaning, metavar = field.metadata["help"], field.metadata["metavar"]
            if field.type is bool:
                group.add_argument(_flag(field.name), action="store_const", const="true", help=meaning)
            else:
                default = f" (default: {field.default})" if field.default else ""
                group.add_argument(_flag(field.name), metavar=metavar, help=meaning + default)


def run(arguments: argparse.Namespace) -> None:
    tuning.before_numpy(os.environ)
    # Imported here so that the other commands, and --help, start without the web framework.
    from midstream.server.replica import Server

    settings = read_settings(vars(arguments), os.environ)
    logging.basicConfig(level=settings.log_level.upper(), format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("uvicorn.error").setLevel(max(logging.WARNING, logging.root.level))
    server = Server(settings, _store(settings))
    # uvicorn raises the signal again when it has stopped, which by default would end us before the last snapshot.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: server.stop())
    tuning.before_serving()
    server.run()


def read_settings(flags: Mapping[str, Any], environment: Mapping[str, str]) -> Settings:
    """A flag wins over its variable, and an empty variable counts as unset."""
    values: dict[type, dict[str, Any]] = {Settings: {}, Limits: {}}
    for owner, fields in _FIELDS.items():
        for field in fields:
            variable = f"MIDSTREAM_{field.name.upper()}"
            if flags.get(field.name) == "":
                raise CommandError(f"{_flag(field.name)} is empty; give it a value or leave it out")
            source, text = _flag(field.name), flags.get(field.name)
            if text is None:
                source, text = variable, environment.get(variable)
            if text:
                values[owner][field.name] = _parse(field, source, text)
    # Tokens have no flags, which every user of the machine could read.
    tokens = {role: environment.get(f"MIDSTREAM_{role.upper()}_TOKEN", "").strip() for role in ROLES}
    held = {role: token for role, token in tokens.items() if token}
    return Settings(**values[Settings], limits=Limits(**values[Limits]), tokens=held)


def _parse(field: dataclasses.Field[Any], source: str, text: str) -> Any:
    wrong = f"{source} is {quote(text)}; it must be"
    if field.type is bool:
        if text.lower() not in _TRUTH:
            raise CommandError(f"{wrong} true or false")
        return _TRUTH[text.lower()]
    if field.type is int:
        is_port = field.name.endswith("port")
        least, most = 0 if is_port or not field.default else 1, 65535 if is_port else 2**53
        if not (text.isascii() and text.isdigit() and len(text) < 20 and least <= int(text) <= most):
            raise CommandError(f"{wrong} a whole number from {least}" + (f" to {most}" if is_port else ""))
        return int(text)
    if field.metadata["metavar"] == "DURATION":
        parse_duration(text, source)
    if field.name == "log_level" and text.lower() not in _LEVELS:
        raise CommandError(f"{wrong} one of {', '.join(_LEVELS)}")
    return text


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _store(settings: Settings, clock: "Clock | None" = None) -> "Store":
    from midstream.stores.base import wall_clock

    if settings.redis:
        return _redis_store(settings, clock)
    if settings.snapshot:
        from midstream.stores.snapshot import SnapshotStore

        interval = parse_duration(settings.snapshot_interval, "--snapshot-interval")
        return SnapshotStore(Path(settings.snapshot), interval, settings.limits, clock or wall_clock)
    from midstream.stores.memory import MemoryStore

    return MemoryStore(settings.limits, clock or wall_clock)


def _redis_store(settings: Settings, clock: "Clock | None") -> "Store":
    from midstream.stores.redis.link import Link
    from midstream.stores.redis.store import RedisStore
    from midstream.stores.redis.url import parse_url

    if settings.snapshot:
        raise CommandError("--redis and --snapshot exclude each other; Redis keeps its own files")
    if set(settings.redis_prefix) & set("{}"):
        raise CommandError("--redis-prefix cannot hold { or }, which mark each sketch's hash tag")
    timeout = parse_duration(settings.redis_timeout, "--redis-timeout") / 1000
    link = Link(parse_url(settings.redis), timeout, settings.redis_wait_replicas)
    return RedisStore(link, settings.redis_prefix, settings.redis_cache_bytes, settings.limits, clock)
