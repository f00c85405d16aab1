"""`midstream`, with a clock that stands still and moves a minute on SIGUSR1, to fill slots without the wait."""

import signal

from midstream.cli import serve
from midstream.cli.main import main
from tests.support.servers import Clock

if __name__ == "__main__":
    clock, make_store = Clock(), serve._store
    serve._store = lambda settings: make_store(settings, clock)
    signal.signal(signal.SIGUSR1, lambda *_: clock.advance(60))
    raise SystemExit(main())
