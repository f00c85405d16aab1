"""Sending measurements to a Midstream server, and asking it questions. It needs httpx and nothing else."""

from midstream.client.answers import (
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
    Window,
)
from midstream.client.calls import MidstreamError
from midstream.client.clients import AsyncClient, Client
from midstream.client.middleware import LatencyMiddleware
from midstream.client.recorder import Recorder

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
    "Window",
]
