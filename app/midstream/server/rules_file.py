"""Reading the TOML file of `--rules`."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from midstream.api.problems import from_validation
from midstream.api.schema.inputs import ConfigBody
from midstream.formats.statsd_line import TYPES
from midstream.model.config import make_config
from midstream.model.errors import CommandError, Refusal, invalid, quote
from midstream.model.labels import check_name
from midstream.model.limits import Limits
from midstream.model.rules import Rules, SketchRule, StatsdRule, compile_match
from midstream.sketches.base import Kind

T = TypeVar("T")
Table = dict[str, Any]

_NAME_OR_WILDCARD = re.compile(r"[A-Za-z0-9_.:*-]+")


def read_rules(path: str, limits: Limits) -> Rules:
    try:
        document = tomllib.loads(Path(path).read_bytes().decode("utf-8-sig"))
        if unknown := document.keys() - {"statsd", "sketch"}:
            raise invalid(f"{quote(min(unknown))} is no list of rules; start each with [[statsd]] or [[sketch]]")
        return Rules(
            _each(document, "statsd", _statsd_rule), _each(document, "sketch", lambda rule: _sketch_rule(rule, limits))
        )
    except OSError as error:
        problem = str(error.strerror)
    except UnicodeDecodeError:
        problem = "it is not UTF-8; save it as that"
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        problem = f"it is not TOML: {error}"
    except Refusal as refusal:
        problem = refusal.detail
    raise CommandError(f"cannot use the rules in {path}: {problem}")


def _each(document: Table, title: str, read: Callable[[Table], T]) -> list[T]:
    tables, rules = document.get(title, []), []
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise invalid(f"{title} is not a list of rules; start each with [[{title}]], in double brackets")
    for number, table in enumerate(tables, 1):
        place, match = f"[[{title}]] rule {number}", table.get("match")
        if not isinstance(match, str) or not match:
            raise invalid(f'{place}: it needs a text to match, such as match = "api*"')
        try:
            rules.append(read(table))
        except Refusal as refusal:
            raise refusal.within(f"{place} (match = {quote(match)}): ") from None
    return rules


def _statsd_rule(table: Table) -> StatsdRule:
    if unknown := table.keys() - {"match", "type", "name"}:
        raise invalid(f"{quote(min(unknown))} is not a field here; the fields are match, type and name")
    if table.get("type") not in (None, *TYPES):
        raise invalid(f"type is {quote(table['type'])}; choose one of {', '.join(TYPES)}, or leave it out")
    if "name" not in table:
        raise invalid("name is required: the sketch that the lines go to")
    return StatsdRule(compile_match(table["match"]), table.get("type"), check_name(table["name"]))


def _sketch_rule(table: Table, limits: Limits) -> SketchRule:
    if not _NAME_OR_WILDCARD.fullmatch(table["match"]):
        raise invalid("match may hold *, and what a sketch's name can: letters, digits and _ . : -")
    fields, pattern = _put_fields(table), compile_match(table["match"])
    if "kind" in fields or "algorithm" in fields:
        return SketchRule(pattern, {make_config(fields, limits).kind: fields})
    export = {name: value for name, value in fields.get("export", {}).items() if name != "quantiles"}
    kinds: dict[Kind, Table] = {"quantile": fields, "counter": fields | {"kind": "counter", "export": export}}
    for kind, own in kinds.items():
        try:
            make_config(own, limits)
        except Refusal as refusal:
            raise refusal.within(f"it names no kind, and for a {kind} sketch, ") from None
    return SketchRule(pattern, kinds)


def _put_fields(table: Table) -> Table:
    """TOML has no null, so `false` stands for it."""
    fields = {name: None if value is False else value for name, value in table.items() if name != "match"}
    if isinstance(export := fields.get("export"), dict) and export.get("window") is False:
        export["window"] = None
    try:
        return ConfigBody.model_validate(fields).model_dump(exclude_unset=True)
    except ValidationError as error:
        raise from_validation(error.errors(), in_query=False, taker="a configuration") from None
