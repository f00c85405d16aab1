"""How a server is set up. Each field is a flag of `midstream serve` and an environment variable."""

from dataclasses import dataclass, field

from midstream.model.limits import Limits, setting


@dataclass(frozen=True)
class Settings:
    host: str = setting("127.0.0.1", "the address to listen on", "HOST")
    port: int = setting(8750, "the port to listen on; 0 picks a free one")
    snapshot: str = setting("", "keep the memory store in this file between runs", "FILE")
    snapshot_interval: str = setting("5s", "the pause between two snapshots", "DURATION")
    no_auto_create: bool = setting(False, "refuse a write to a sketch that does not exist")
    access_log: bool = setting(False, "log every request")
    log_level: str = setting("info", "debug, info, warning or error", "LEVEL")
    limits: Limits = field(default_factory=Limits)
