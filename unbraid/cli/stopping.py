"""Ctrl-C ends the command, wherever it strikes."""

import _thread
import contextlib
import signal
import sys
import threading
from collections.abc import Iterator

# An interrupt that was dropped is sent again after this time, by which a finaliser or a callback is over.
RESEND_SECONDS = 0.02


@contextlib.contextmanager
def stoppable() -> Iterator[None]:
    """After a signal, the block ends in KeyboardInterrupt, whatever a library has made of that.

    It is for the main thread of a process that ends with the block.
    """
    received: list[int] = []
    report = sys.unraisablehook

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def resend(dropped: "sys.UnraisableHookArgs") -> None:
        """Python cannot raise from a finaliser or a callback of C. It would print a traceback, and go on."""
        if not received:
            report(dropped)
        elif issubclass(dropped.exc_type, KeyboardInterrupt):
            timer = threading.Timer(RESEND_SECONDS, _thread.interrupt_main, received[-1:])
            timer.daemon = True
            timer.start()

    # SIGTERM too, so that finished work is kept. A shell has its background jobs ignore SIGINT.
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) is not signal.SIG_IGN]
    sys.unraisablehook = resend
    try:
        for number in numbers:
            signal.signal(number, interrupt)
        yield
    except Exception:
        if not received:  # Else it is the interrupt in disguise, as the ImportError of an extension is.
            raise
    finally:
        # All that is left is to shut down. Another Ctrl-C would print a traceback, or strand the workers.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if received:
        raise KeyboardInterrupt
