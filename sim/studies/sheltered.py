"""Workers that leave Ctrl-C to their parent, which ends them."""

import signal
import threading
from collections.abc import Callable
from typing import Any


def sheltered(start: Callable[[Any], Any], jobs: Any) -> Any:
    """Call `start`, which must return at once, since this process too ignores Ctrl-C until then.

    A terminal interrupts every process, and a worker that is starting or idle would print a traceback. Only
    what it inherits reaches it early enough.
    """
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        return start(jobs)
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        return start(jobs)
    finally:
        signal.signal(signal.SIGINT, handler)
