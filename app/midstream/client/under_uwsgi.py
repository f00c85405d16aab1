"""What a recorder needs because uWSGI forks without telling Python.

Nothing resets the interpreter's own lock in a worker, so if a second thread wants it during the fork, that worker can
hang for good. So no thread is started before the fork. What is recorded by then is left to one process to send.
"""

import os
import sys
from collections.abc import Callable
from typing import Any

# uWSGI's own module, or None under any other server.
uwsgi: Any = sys.modules.get("uwsgi") if hasattr(sys.modules.get("uwsgi"), "worker_id") else None


def lacks_threads() -> bool:
    return not getattr(uwsgi, "has_threads", True)


def yet_to_fork() -> bool:
    if not uwsgi or uwsgi.worker_id() or uwsgi.mule_id() or uwsgi.masterpid() not in (0, os.getpid()):
        return False
    return not any(worker["pid"] for worker in uwsgi.workers())


def after_fork(call: Callable[[], None]) -> None:
    """There is one hook, which the application may yet replace, so this can only make things sooner."""
    earlier = getattr(uwsgi, "post_fork_hook", None)

    def both() -> None:
        call()
        if earlier:
            earlier()

    uwsgi.post_fork_hook = both


class Claim:
    """Of all the processes that inherit it, only the first to ask wins: it is a pipe that holds one byte."""

    def __init__(self) -> None:
        self._pipe, inlet = os.pipe()
        os.write(inlet, b".")
        os.close(inlet)

    def win(self) -> bool:
        """A process may ask once."""
        try:
            won = bool(os.read(self._pipe, 1))
            os.close(self._pipe)
        except OSError:
            return False
        return won
