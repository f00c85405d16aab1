"""Each request and how to read its reply, with no I/O. Both clients run these."""

import json
import sys
import uuid
from array import array
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from numbers import Real
from typing import Any, Generic, TypedDict, TypeVar, Unpack
from urllib.parse import quote

from . import answers

T = TypeVar("T")
Pairs = list[tuple[str, str]]
# An aware datetime, RFC 3339 text or Unix seconds.
Moment = datetime | str | float


class MidstreamError(Exception):
    """`code` is the server's, or `unreachable` with a `status` of None."""

    def __init__(self, code: str, detail: str, status: int | None = None) -> None:
        super().__init__(code, detail, status)
        self.code = code
        self.detail = detail
        self.status = status

    def __str__(self) -> str:
        return self.detail


@dataclass(frozen=True)
class Call(Generic[T]):
    method: str
    path: str
    role: str
    read: Callable[[Any], T]
    query: Pairs = field(default_factory=list)
    body: bytes | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    # When its measurements were made, by the steady clock. Each try tells the server how long ago that is.
    made: float | None = None


class Selection(TypedDict, total=False):
    window: str | None
    # A label's value, or several of which any will do.
    labels: Mapping[str, str | Iterable[str]] | None
    by: str | Iterable[str]
    delta: float | None
    # In place of `window`: from `start` up to but not including `end`, which is now by default.
    start: Moment | None
    end: Moment | None


def _path(name: str, rest: str = "") -> str:
    # As it stands, the name ".." would be a step up the path.
    step = name.replace(".", "%2E") if name in (".", "..") else quote(name, safe=":")
    return f"/v1/sketches/{step}{rest}"


def _moment(argument: str, moment: Moment) -> str | float:
    """As the server takes it."""
    if isinstance(moment, datetime):
        if moment.utcoffset() is None:
            raise ValueError(f"{argument} has no time zone; add tzinfo=UTC, or .astimezone() if it is local time")
        return moment.astimezone(UTC).isoformat()
    if isinstance(moment, str):
        return moment
    if isinstance(moment, Real) and not isinstance(moment, bool):
        return float(moment)
    raise TypeError(f"{argument} must be a datetime, RFC 3339 text or Unix seconds, and not {type(moment).__name__}")


def _moment_pair(parameter: str, argument: str, moment: Moment | None) -> Pairs:
    return [] if moment is None else [(parameter, str(_moment(argument, moment)))]


def _several(texts: str | Iterable[str]) -> Iterable[str]:
    return texts if isinstance(texts, Iterable) and not isinstance(texts, str) else [texts]


def _label_pairs(labels: Mapping[str, str | Iterable[str]] | None) -> Pairs:
    pairs = []
    for name, values in (labels or {}).items():
        # Either would select, or delete, more than was meant.
        if "=" in name or not (chosen := list(_several(values))):
            raise ValueError(f"the label {name!r} has = in its name, or no value")
        pairs += [("label", f"{name}={value}") for value in chosen]
    return pairs


def question(name: str, asked: str, read: Callable[[Any], T], own: Pairs, selection: Selection) -> Call[T]:
    if unknown := selection.keys() - Selection.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    query = own + _label_pairs(selection.get("labels")) + [("by", by) for by in _several(selection.get("by", ()))]
    query += [(key, str(value)) for key in ("window", "delta") if (value := selection.get(key)) is not None]
    query += _moment_pair("from", "start", selection.get("start")) + _moment_pair("to", "end", selection.get("end"))
    return Call("GET", _path(name, f"/{asked}"), "read", read, query)


def median(name: str, **selection: Unpack[Selection]) -> Call[answers.Median]:
    """The median of the selected series together."""
    return question(name, "median", partial(answers.build, answers.Median), [], selection)


def quantiles(name: str, qs: Sequence[float] = (), **selection: Unpack[Selection]) -> Call[answers.Quantiles]:
    """In the order asked. Without `qs`, the ones that the sketch exports."""
    own = [("q", str(q)) for q in qs]
    return question(name, "quantiles", partial(answers.build, answers.Quantiles), own, selection)


def rank(name: str, value: float, **selection: Unpack[Selection]) -> Call[answers.Rank]:
    """The share of values at or below `value`."""
    return question(name, "rank", partial(answers.build, answers.Rank), [("value", str(value))], selection)


def count(name: str, **selection: Unpack[Selection]) -> Call[answers.Count]:
    """A counter's estimate, or how many values a quantile sketch holds."""
    return question(name, "count", partial(answers.build, answers.Count), [], selection)


def history(
    name: str, qs: Sequence[float] = (), *, step: str | None = None, **selection: Unpack[Selection]
) -> Call[answers.History]:
    """A point for each slot or, with a `step` such as "5m", for each step, oldest first. Without `qs`, the median."""
    own = [("q", str(q)) for q in qs] + ([] if step is None else [("step", step)])
    return question(name, "history", partial(answers.build, answers.History), own, selection)


def histogram(name: str, *, schema: int | None = None, **selection: Unpack[Selection]) -> Call[answers.Histogram]:
    """Exact counts by bucket, with up to 2^`schema` buckets to each power of two. That is 0 to 8, or 5 if absent."""
    own = [] if schema is None else [("schema", str(schema))]
    return question(name, "histogram", partial(answers.build, answers.Histogram), own, selection)


def create(name: str, **config: Any) -> Call[dict[str, Any]]:
    """Create a sketch, or check that it has this configuration. Gives what `describe` does."""
    return Call("PUT", _path(name), "admin", dict, body=json.dumps(config).encode())


def change(name: str, **fields: Any) -> Call[dict[str, Any]]:
    """Change `export`, `labels`, `expire_after` or `window.keep`, and keep the data. Gives what `describe` does."""
    return Call("PATCH", _path(name), "admin", dict, body=json.dumps(fields).encode())


def refusals() -> Call[tuple[answers.Refusal, ...]]:
    """What the replica that answers has lately turned away, newest first."""
    return Call("GET", "/v1/refusals", "read", answers.refusals)


def describe(name: str) -> Call[dict[str, Any]]:
    """The configuration, with `series` and `bytes`."""
    return Call("GET", _path(name), "read", dict)


def delete(name: str, *, labels: Mapping[str, str | Iterable[str]] | None = None) -> Call[None]:
    """The sketch or, with `labels`, only its matching series."""
    if labels is not None and not labels:
        raise ValueError("labels is empty; leave it out to delete the whole sketch")
    return Call("DELETE", _path(name), "admin", lambda _: None, _label_pairs(labels))


def observe(
    name: str, values: Iterable[float], labels: Mapping[str, str] | None = None, *, time: Moment | None = None
) -> Call[answers.Accepted]:
    """Store the values, as of `time` or else now, and give how many there were."""
    query = _label_pairs(labels) + _moment_pair("time", "time", time)
    packed = array("d", values if isinstance(values, array) else iter(values))
    if sys.byteorder == "big":
        packed.byteswap()
    return _write(_path(name, "/values"), query, packed.tobytes(), "application/octet-stream")


def increment(
    name: str, by: int = 1, labels: Mapping[str, str] | None = None, *, time: Moment | None = None
) -> Call[answers.Accepted]:
    """Count `by` events, as of `time` or else now."""
    body = {"by": by} if time is None else {"by": by, "time": _moment("time", time)}
    return _write(_path(name, "/increments"), _label_pairs(labels), json.dumps(body).encode(), "application/json")


def ingest(items: Sequence[Mapping[str, Any]], key: str, made: float) -> Call[list[dict[str, Any]]]:
    """Gives the items that were rejected. Values are arrays of doubles."""
    first, keyed = items[0], {"Idempotency-Key": key}
    # One series goes as binary, which costs no formatting, if its labels are few enough for any proxy's URL.
    if (
        len(items) == 1
        and "values" in first
        and len(text := "".join(first["labels"].values())) < 500
        and text.isascii()
    ):
        call: Call[Any] = observe(first["name"], first["values"], first["labels"])
        return replace(call, read=lambda _: [], headers={**call.headers, **keyed}, made=made)
    body = json.dumps({"items": items}, separators=(",", ":"), default=array.tolist).encode()
    return Call("POST", "/v1/ingest", "write", lambda reply: reply.get("rejected", []), [], body, keyed, made)


def _write(path: str, query: Pairs, body: bytes, media: str) -> Call[answers.Accepted]:
    headers = {"Content-Type": media, "Idempotency-Key": uuid.uuid4().hex}
    return Call("POST", path, "write", answers.accepted, query, body, headers)
