"""`midstream`, with a clock that stands still, to fill slots without the wait.

It moves a minute on SIGUSR1 and a second on SIGUSR2. Python takes two like signals for one if it has not yet handled
the first, so make a request between them. The last release runs this file too, so it imports only what both have.
"""

import signal
from datetime import datetime

from midstream.cli import serve
from midstream.cli.main import main

# Where the tests' own clock starts, so that a test can hand data from one to the other.
START = int(datetime.fromisoformat("2026-12-20T10:00:00Z").timestamp() * 1000)

_now = START


def _advance(number: int, _: object) -> None:
    global _now
    _now += 60_000 if number == signal.SIGUSR1 else 1000


if __name__ == "__main__":
    make_store = serve._store
    serve._store = lambda settings: make_store(settings, lambda: _now)
    signal.signal(signal.SIGUSR1, _advance)
    signal.signal(signal.SIGUSR2, _advance)
    raise SystemExit(main())
