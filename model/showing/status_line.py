"""One line on a terminal that says what is going on. It needs no control character but the return."""

import contextlib
import os
import threading
import time
from collections.abc import Iterator, Sequence
from typing import TextIO

WAIT_SECONDS = 1.0  # What ends sooner would only flicker.
REDRAW_SECONDS = 0.2  # Often enough to look alive, and seldom enough to be read.
USUAL_COLUMNS = 80  # For a terminal that does not tell its width.
ECHO_COLUMNS = 2  # The terminal writes ^C after the text. That must not wrap the line, and is erased with it.
SCALED_FROM = 10**6  # Larger counts are easier to read as 1.23M.


class Step:
    """A stage that is under way. It is no dataclass, since importing those would slow `unbraid --help`."""

    def __init__(self, words: str, total: int | None, unit: str) -> None:
        self.words, self.total, self.unit = words, total, unit
        self.done, self.began = 0, time.monotonic()

    def advance(self, amount: int = 1) -> None:
        self.done += amount

    def rename(self, words: str) -> None:
        self.words = words

    def __str__(self) -> str:
        from tqdm import tqdm

        if not self.unit:
            return self.words
        layout = "{n_fmt}/{total_fmt} {unit}" if self.total else "{n_fmt} {unit}"
        layout += ", {remaining} left" if 0 < self.done < (self.total or 0) else ""
        seconds, is_large = time.monotonic() - self.began, max(self.done, self.total or 0) > SCALED_FROM
        count = tqdm.format_meter(
            self.done, self.total, seconds, unit=self.unit, unit_scale=is_large, bar_format=layout
        )
        return f"{self.words}: {count}"


class StatusLine:
    """A thread draws it, so the clock runs on while a compiler works. Without a stream it stays silent."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream, self._began = stream, time.monotonic()
        self._steps: list[Step] = []
        self._drawn = 0  # Columns.
        self._closed, self._pen = threading.Event(), threading.RLock()

    def open(self) -> None:
        if self._stream:
            import tqdm  # noqa: F401  # Here, so that two threads never import at once.

            threading.Thread(target=self._keep_drawing, name="unbraid status line", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        with self.erased():
            pass

    @contextlib.contextmanager
    def showing(self, step: Step) -> Iterator[None]:
        """A step that ends takes those inside it along, such as that of a loop that was left early."""
        self._steps.append(step)
        try:
            yield
        finally:
            if step in self._steps:
                del self._steps[self._steps.index(step) :]

    @contextlib.contextmanager
    def erased(self) -> Iterator[None]:
        with self._pen:
            if self._drawn:
                self._write(f"\r{' ' * min(self._drawn + ECHO_COLUMNS, self._columns() - 1)}\r")
                self._drawn = 0
            yield

    def _keep_drawing(self) -> None:
        pause = WAIT_SECONDS
        while not self._closed.wait(pause):
            with self._pen:
                if not self._closed.is_set():
                    self._draw()
            pause = REDRAW_SECONDS

    def _draw(self) -> None:
        from tqdm import tqdm
        from tqdm.utils import disp_len

        room = max(self._columns() - ECHO_COLUMNS - 1, 0)  # Some terminals wrap at the last column.
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        # A stage inside another of the same name is said once.
        parts = list(dict.fromkeys(as_text(str(step), encoding) for step in self._steps[:] if step.words))
        text = fitted(f"[{tqdm.format_interval(time.monotonic() - self._began)}]", parts, room)
        width = disp_len(text)
        self._drawn = min(max(self._drawn, width), room)
        self._write(f"\r{text}{' ' * (self._drawn - width)}")

    def _columns(self) -> int:
        assert self._stream
        try:
            return os.get_terminal_size(self._stream.fileno()).columns or USUAL_COLUMNS
        except (AttributeError, OSError, ValueError):
            return USUAL_COLUMNS

    def _write(self, text: str) -> None:
        assert self._stream
        with contextlib.suppress(OSError, ValueError):  # The work goes on if the terminal is gone.
            self._stream.write(text)
            self._stream.flush()


def as_text(words: str, encoding: str) -> str:
    """With escapes for what a terminal would obey or cannot show, since a name may hold anything."""
    printable = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in words)
    return printable.encode(encoding, "backslashreplace").decode(encoding)


def fitted(clock: str, parts: Sequence[str], room: int) -> str:
    """The stages from the outermost in. Where room is short, the outer ones give way."""
    from tqdm.utils import disp_len, disp_trim

    texts = [f"{clock} {' > '.join(parts[k:])}" for k in range(len(parts))] or [clock]
    return next((text for text in texts if disp_len(text) <= room), str(disp_trim(texts[-1], room)))
