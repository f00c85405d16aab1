"""A sketch's configuration: its defaults, its rules and its JSON form."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from midstream.model.durations import format_duration, parse_duration
from midstream.model.errors import Refusal, invalid, quote
from midstream.model.label_policy import LabelPolicy
from midstream.model.labels import check_label_name
from midstream.model.limits import Limits
from midstream.sketches.base import Kind, QuantileSketch, Rng
from midstream.sketches.log_histogram import LogHistogram
from midstream.sketches.registry import ALGORITHMS, DEFAULT_ALGORITHM, AnySketch

_EXPORT_WINDOW = 300_000
_COMMON_FIELDS = ("kind", "algorithm", "window", "expire_after", "labels", "export")


@dataclass(frozen=True)
class Window:
    slot: int
    keep: int

    def first_slot(self, now: int, length: int) -> int:
        """The oldest slot that the last `length` milliseconds overlap."""
        return max(0, now - length) // self.slot


@dataclass(frozen=True)
class Config:
    """Every default is filled in, so two that mean the same are equal. Times are in milliseconds."""

    algorithm: str
    accuracy: Mapping[str, float]
    window: Window | None
    expire_after: int | None
    export_quantiles: tuple[float, ...]
    export_window: int | None
    export_by: tuple[str, ...]
    export_series: bool
    labels: LabelPolicy

    @cached_property
    def sketch_class(self) -> type[AnySketch]:
        return ALGORITHMS[self.algorithm]

    @cached_property
    def kind(self) -> Kind:
        return self.sketch_class.kind

    @cached_property
    def weighted(self) -> bool:
        return issubclass(self.sketch_class, QuantileSketch) and self.sketch_class._weighted

    @property
    def takes_binned(self) -> bool:
        return self.sketch_class is LogHistogram

    @cached_property
    def writes_lifetime(self) -> bool:
        """Whether writes go straight to a series' lifetime sketch, rather than reach it as slots age.

        A counter's always do: merging its slots later would draw fresh coins, and the total could fall.
        """
        return self.window is None or self.kind == "counter"

    @cached_property
    def _empty(self) -> AnySketch:
        return self.sketch_class(**self.accuracy)  # type: ignore[arg-type]

    @cached_property
    def largest_size(self) -> int:
        """About the most bytes that one series takes in one slot."""
        return self._empty._largest_size()

    @cached_property
    def sketch_overhead(self) -> int:
        return self._empty._overhead

    def blank(self, rng: Rng | None = None) -> AnySketch:
        sketch = self._empty.copy()
        if rng is not None:
            sketch._rng = rng
        return sketch

    def to_json(self) -> dict[str, Any]:
        export: dict[str, Any] = {"quantiles": list(self.export_quantiles)} if self.kind == "quantile" else {}
        export["window"] = self.export_window and format_duration(self.export_window)
        window, labels = self.window, self.labels
        keep, drop = (None if names is None else list(names) for names in (labels.keep, labels.drop))
        return {
            "kind": self.kind,
            "algorithm": self.algorithm,
            **self.accuracy,
            "window": window and {"slot": format_duration(window.slot), "keep": format_duration(window.keep)},
            "expire_after": self.expire_after and format_duration(self.expire_after),
            "labels": {"keep": keep, "drop": drop, "overflow": labels.overflow},
            "export": export | {"by": list(self.export_by), "series": self.export_series},
        }

    def encode(self) -> bytes:
        """The fields on labels stand only where they are set, so that a replica which lacks them reads the rest."""
        fields = self.to_json()
        if self.labels == LabelPolicy():
            del fields["labels"]
        if not self.export_by and self.export_series:
            del fields["export"]["by"], fields["export"]["series"]
        return json.dumps(fields, separators=(",", ":")).encode()


def decode_config(data: bytes) -> Config:
    """A stored configuration. It opens whatever the limits are now."""
    try:
        return _build(json.loads(data))
    except Refusal as refusal:
        raise ValueError(refusal.detail) from None
    # Nothing has checked its JSON types, as the API does for a user's.
    except (TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        raise ValueError("a configuration is malformed") from None


def make_config(fields: Mapping[str, Any], limits: Limits) -> Config:
    """From the fields that a user sent, whose JSON types are already checked."""
    config = _build(fields)
    if config.window and config.window.keep > config.window.slot * limits.max_slots:
        keep, slot = format_duration(config.window.keep), format_duration(config.window.slot)
        raise invalid(
            f"window.keep of {keep} is more than {limits.max_slots:,} slots of {slot}; "
            "lengthen window.slot or shorten window.keep"
        )
    size = config.largest_size
    if size > limits.max_state_bytes:
        raise invalid(
            f"{config.blank()!r} would take {size:,} bytes for one series in one slot, and the limit is "
            f"{limits.max_state_bytes:,}; loosen {' or '.join(config.accuracy)}"
        )
    return config


def change_config(config: Config, changes: Mapping[str, Any], limits: Limits) -> Config:
    fields = config.to_json()
    if "window" in changes:
        if config.window is None:
            raise invalid("window: this sketch keeps no slots, so it has no window.keep to change")
        keep = parse_duration(changes["window"]["keep"], "window.keep")
        if config.export_window == min(_EXPORT_WINDOW, config.window.keep) > keep:
            del fields["export"]["window"]  # It is the default, which never exceeds `keep`.
        fields["window"] |= changes["window"]
    fields["export"] |= changes.get("export", {})
    labels = changes.get("labels", {})
    if labels.get("keep") is not None or labels.get("drop"):  # Either takes the place of the other.
        fields["labels"] |= {"keep": None, "drop": None}
    fields["labels"] |= labels
    fields["expire_after"] = changes.get("expire_after", fields["expire_after"])
    return make_config(fields, limits)


def _build(fields: Mapping[str, Any]) -> Config:
    algorithm = fields.get("algorithm", DEFAULT_ALGORITHM[fields.get("kind", "quantile")])
    if algorithm not in ALGORITHMS:
        raise invalid(f"algorithm is {quote(algorithm)}; choose one of {', '.join(ALGORITHMS)}")
    cls = ALGORITHMS[algorithm]
    if fields.get("kind", cls.kind) != cls.kind:
        raise invalid(f"kind is {fields['kind']}, but {algorithm} is a {cls.kind} algorithm; leave one out")
    window = _window(cls, fields.get("window", {} if cls._mergeable else None))
    export = fields.get("export", {})
    expire_after = fields.get("expire_after")
    return Config(
        algorithm=algorithm,
        accuracy=_accuracy(cls, fields),
        window=window,
        expire_after=None if expire_after is None else parse_duration(expire_after, "expire_after"),
        export_quantiles=_export_quantiles(cls, export),
        export_window=_export_window(window, export),
        export_by=_export_by(cls, export),
        export_series=bool(export.get("series", True)),
        labels=_label_policy(fields.get("labels", {})),
    )


def differences(held: Config, fields: Mapping[str, Any], limits: Limits) -> list[str]:
    """The fields in which `held` is not what a PUT of `fields` asks for.

    A PUT that does not speak of labels has no opinion on them. So a program that makes sure of its sketch at each
    start goes on working when an operator has put the sketch's labels under control.
    """
    has, wants = held.to_json(), make_config(fields, limits).to_json()
    if "labels" not in fields:
        wants["labels"] = has["labels"]
    wants["export"] |= {name: has["export"][name] for name in ("by", "series") if name not in fields.get("export", {})}
    for both in (has, wants):
        for part, name in (("labels", "keep"), ("labels", "drop"), ("export", "by")):
            both[part][name] = both[part][name] and sorted(both[part][name])
    return [field for field in has | wants if has.get(field) != wants.get(field)]


def _accuracy(cls: type[AnySketch], fields: Mapping[str, Any]) -> dict[str, float]:
    for name in fields:
        if name not in _COMMON_FIELDS and name not in cls._defaults:
            others = [other.algorithm for other in ALGORITHMS.values() if name in other._defaults]
            raise Refusal(
                "unsupported", f"{name} is not a field of {cls.algorithm}, but of {', '.join(others)}; leave it out"
            )
    accuracy = {name: fields.get(name, default) for name, default in cls._defaults.items()}
    try:
        return cls(**accuracy)._accuracy()
    except ValueError as error:
        raise invalid(str(error)) from None


def _window(cls: type[AnySketch], fields: Mapping[str, str] | None) -> Window | None:
    if fields is None:
        return None
    if not cls._mergeable:
        raise Refusal("unsupported", f"window: {cls.algorithm} answers for a lifetime only; kll keeps windows")
    slot, keep = fields.get("slot", "1m"), fields.get("keep", "1h")
    window = Window(parse_duration(slot, "window.slot"), parse_duration(keep, "window.keep"))
    if window.keep < window.slot:
        raise invalid(f"window.keep of {keep} is shorter than window.slot of {slot}; keep at least one slot")
    return window


def _export_quantiles(cls: type[AnySketch], export: Mapping[str, Any]) -> tuple[float, ...]:
    if cls.kind == "counter":
        if "quantiles" in export:
            raise Refusal("unsupported", "export.quantiles: a counter has none; kll answers quantiles")
        return ()
    # Adding 0.0 makes a float of 1, and 0.0 of -0.0, so that each quantile has one spelling in a scrape.
    quantiles = sorted({q + 0.0 for q in export.get("quantiles", [0.5, 0.9, 0.99] if cls._mergeable else [0.5])})
    if not cls._mergeable and set(quantiles) - {0.5}:
        raise Refusal("unsupported", f"export.quantiles: {cls.algorithm} answers the median only; kll answers any")
    return tuple(quantiles)


def _export_window(window: Window | None, export: Mapping[str, Any]) -> int | None:
    if "window" not in export:
        return None if window is None else min(_EXPORT_WINDOW, window.keep)
    if export["window"] is None:
        return None
    return check_window(window, export["window"], "export.window")


def _export_by(cls: type[AnySketch], export: Mapping[str, Any]) -> tuple[str, ...]:
    names = _label_names(export.get("by", []), "export.by")
    if names and not cls._mergeable:
        raise Refusal("unsupported", f"export.by: {cls.algorithm} answers for one series at a time; kll has groups")
    return names


def _label_policy(fields: Mapping[str, Any]) -> LabelPolicy:
    keep, drop = fields.get("keep"), fields.get("drop")
    if keep is not None and drop:
        raise invalid("labels has both keep and drop; name the labels that stay, or those that go")
    return LabelPolicy(
        keep=None if keep is None else _label_names(keep, "labels.keep"),
        drop=_label_names(drop, "labels.drop") if drop else None,
        overflow=bool(fields.get("overflow")),
    )


def _label_names(names: list[str], place: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(check_label_name(name, place) for name in names))


def no_window(place: str) -> Refusal:
    return Refusal(
        "unsupported",
        f"{place}: this sketch keeps its lifetime only; leave it out, or use a kll or morris sketch with a window",
    )


def check_window(window: Window | None, text: str, place: str) -> int:
    """The length that `text` asks for, if slots are kept that long."""
    length = parse_duration(text, place)
    if window is None:
        raise no_window(place)
    if length > window.keep:
        raise invalid(
            f"{place} of {text} is longer than window.keep of {format_duration(window.keep)}; "
            "ask for less, or raise window.keep with PATCH"
        )
    return length
