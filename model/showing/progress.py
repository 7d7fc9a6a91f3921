"""Marks for the stages of long work. The outermost opens a status line, if there is a terminal."""

import contextlib
import sys
import threading
from collections.abc import Callable, Collection, Iterator
from typing import TypeVar

from unbraid.model.showing.status_line import StatusLine, Step

_T = TypeVar("_T")
# The one line, by the thread whose stages it shows. Those of other threads would not nest in them.
_OPEN: dict[int, StatusLine] = {}
_LOCK = threading.Lock()


@contextlib.contextmanager
def stage(
    words: str, *, total: int | None = None, unit: str = "", shown: bool | None = None
) -> Iterator[Step]:
    """For a block, or as a decorator, but not of a generator.

    With a `unit`, the step counts what `advance` is given. `shown` overrides the test for a terminal, if this
    is the outermost stage.
    """
    step, thread = Step(words, total, unit), threading.get_ident()
    if line := _OPEN.get(thread):
        with line.showing(step):
            yield step
        return
    if shown is None and not _is_watched():
        yield step
        return
    line = StatusLine(None if shown is False else sys.stderr)
    try:
        with _LOCK:
            if not _OPEN:
                _OPEN[thread] = line
                line.open()
        with line.showing(step):
            yield step
    finally:
        _OPEN.pop(thread, None)
        line.close()


def counted(words: str, items: Collection[_T], name: Callable[[_T], str] | None = None) -> Iterator[_T]:
    """The items of a `for`, as a stage that says which of how many is at hand."""
    with stage(words) as step:
        for k, item in enumerate(items, 1):
            named = f"{words} {name(item)}" if name else words
            step.words = f"{named} ({k} of {len(items)})" if len(items) > 1 else named
            yield item


def say(message: str) -> None:
    """Print to stderr, without running into the status line."""
    with contextlib.ExitStack() as stack:
        for line in list(_OPEN.values()):
            stack.enter_context(line.erased())
        print(message, file=sys.stderr, flush=True)


def _is_watched() -> bool:
    """The processes of a pool share their parent's terminal, and would draw over one another."""
    try:
        if not sys.stderr.isatty():
            return False
    except (AttributeError, ValueError):  # There is no stderr, or it is closed.
        return False
    pools = sys.modules.get("multiprocessing.process")
    return not pools or bool(pools.current_process().name == "MainProcess")
