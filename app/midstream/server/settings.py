"""How a server is set up. Each `setting` is a flag of `midstream serve` and an environment variable."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from midstream.model.limits import MIB, Limits, setting
from midstream.model.roles import Role


@dataclass(frozen=True)
class Settings:
    host: str = setting("127.0.0.1", "the address to listen on", "HOST")
    port: int = setting(8750, "the port to listen on; 0 picks a free one")
    redis: str = field(default="", repr=False, metadata={"help": "keep everything in this Redis", "metavar": "URL"})
    redis_prefix: str = setting("midstream:", "what every key in Redis starts with", "TEXT")
    redis_wait_replicas: int = setting(0, "acknowledge a write only when so many Redis replicas have it")
    redis_timeout: str = setting("2s", "how long to wait for Redis", "DURATION")
    redis_cache_bytes: int = setting(256 * MIB, "bytes of sketches that this process keeps from Redis")
    snapshot: str = setting("", "keep the memory store in this file between runs", "FILE")
    snapshot_interval: str = setting("5s", "the pause between two snapshots", "DURATION")
    head_timeout: str = setting("30s", "how long a request's line and headers may take to come", "DURATION")
    body_timeout: str = setting("30s", "how long a request's body may stall", "DURATION")
    reply_timeout: str = setting("30s", "how long a client may leave its reply unread", "DURATION")
    statsd_port: int = setting(0, "also take StatsD lines on this UDP port, with no token")
    rules: str = setting(
        "", "a TOML file that renames StatsD lines, and configures the sketches that writes create", "FILE"
    )
    otlp_attributes: str = setting("", "attributes of OpenTelemetry resources and spans to keep as labels", "A,B")
    no_auto_create: bool = setting(False, "refuse a write to a sketch that does not exist")
    access_log: bool = setting(False, "log every request")
    log_level: str = setting("info", "debug, info, warning or error", "LEVEL")
    limits: Limits = field(default_factory=Limits)
    tokens: Mapping[Role, str] = field(default_factory=dict, repr=False)
