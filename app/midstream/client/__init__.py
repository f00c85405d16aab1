"""Sending measurements to a Midstream server, and asking it questions. It needs httpx and nothing else."""

# Imports within this package are relative, because packaging/client installs the same files under another name.

from .answers import (
    Accepted,
    Bucket,
    Count,
    Guarantee,
    Histogram,
    History,
    Median,
    Point,
    Quantile,
    Quantiles,
    Rank,
    Refusal,
    Window,
)
from .asgi import LatencyMiddleware
from .calls import MidstreamError
from .clients import AsyncClient, Client
from .recorder import Recorder
from .wsgi import WSGILatencyMiddleware

__all__ = [
    "Accepted",
    "AsyncClient",
    "Bucket",
    "Client",
    "Count",
    "Guarantee",
    "Histogram",
    "History",
    "LatencyMiddleware",
    "Median",
    "MidstreamError",
    "Point",
    "Quantile",
    "Quantiles",
    "Rank",
    "Recorder",
    "Refusal",
    "WSGILatencyMiddleware",
    "Window",
]
