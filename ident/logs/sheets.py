"""Logs that are rows of cells under some titles: delimited text and Excel's workbooks.

Both are read as a stream, so that a large file is never in memory.
"""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any, TextIO

from unbraid.ident.logs.table import CHUNK_ROWS, Cells, Table
from unbraid.model.checks import suggestion
from unbraid.model.errors import InputError
from unbraid.model.io.textfile import read_text
from unbraid.model.showing.progress import stage

Row = list[str]
# The layout is judged by so many rows at the top.
HEAD_ROWS = 400
# Up to this size a file is read whole, by the reader that knows the most encodings.
SMALL_FILE_BYTES = 2**22
# No log has a line of more characters. A file of another kind may have no line ends at all.
LONGEST_LINE = 2**20
_NUMBER = (
    r"[-+−]?(?:\d[\d.,'’]*|[.,]\d+)(?:[\s\u202f]\d{3}[\d.,]*)*(?:[eEdD][-+−]?\d+)?\s?(?:%|°?[CF]|[a-z]{1,3})?"
)
_STAMP = r"(?:[^\W\d]{3,9}[.,]?\s){0,2}\d.*:\d\d.*|\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|\d+:\d\d.*"
_STATISTIC = re.compile(r"(?i)(min(imum)?|max(imum)?|mean|average|zero|span|low|high)\b")
_DATUM = re.compile(rf"{_NUMBER}|{_STAMP}|\(\d*[.,]\d+\)|[\d.,]+-")


@contextmanager
def text_table(path: Path) -> Iterator[Table]:
    """The separator may be a tab, a semicolon, a bar, a comma or spaces."""
    size = path.stat().st_size if path.is_file() else 0
    with _opened(path, size) as file, stage(f"Reading {path.name}", total=size, unit="bytes") as step:
        lines = _lines(file, step.advance)
        head = list(islice(lines, HEAD_ROWS))
        separator = _separator(head)
        try:
            yield _table(_split(chain(head, lines), separator), separator)
        except csv.Error as error:
            raise InputError(f"this is no CSV ({error}). Look for a quote that is not closed.") from None


@contextmanager
def workbook_table(path: Path, sheet: str | None) -> Iterator[Table]:
    """Without `sheet`, only one sheet may hold rows of numbers."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # On styles and extensions, which are not read.
        with _as_workbook():
            book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        with closing(book):
            page = _sheet(book.worksheets, sheet)
            with stage(f"Reading {path.name}", total=page.max_row, unit="rows") as step:
                yield _table(_sheet_rows(page, step.advance), "")


def _opened(path: Path, size: int) -> TextIO:
    if size <= SMALL_FILE_BYTES:
        return io.StringIO(read_text(path))
    try:
        with path.open("rb") as file:
            start = file.read(LONGEST_LINE)
        encoding = "utf-16" if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        try:
            text = codecs.getincrementaldecoder(encoding)().decode(start)
        except UnicodeDecodeError:
            encoding, text = "cp1252", start.decode("cp1252", "replace")
        if "\0" in text:
            raise InputError("this is no text file. Save it as CSV, in UTF-8.")
        return path.open(encoding=encoding, errors="replace")
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror}). Give the path of a file.") from None


def _lines(file: TextIO, advance: Callable[[int], Any]) -> Iterator[str]:
    while line := file.readline(LONGEST_LINE):
        if len(line) == LONGEST_LINE:
            raise InputError("a line is too long for a log. Give each sample a line of its own.")
        advance(len(line))
        if line.strip():
            yield line


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(head: list[str]) -> str:
    """The one that makes the most cells into numbers and dates. Commas may also be decimal, so come late."""
    lines = [line for line in head[len(head) // 2 :] if re.search(r"\d", line)]

    def data_cells(separator: str) -> int:
        if 2 * sum(separator in line.strip() for line in lines) <= len(lines):
            return 0
        try:
            cells = [cell.strip() for row in _split(lines, separator) for cell in row if cell.strip()]
        except csv.Error:
            return 0
        if separator == " ":  # The space may be that between a date and its time, in a row with commas.
            cells = [cell for cell in cells if cell.count(",") < 2 and not cell.endswith(",")]
        return sum(map(_is_datum, cells))

    return next((mark for mark in ";\t|" if data_cells(mark)), "") or max(", ", key=data_cells)


def _is_datum(cell: str) -> bool:
    return bool(_DATUM.fullmatch(unicodedata.normalize("NFKC", cell).strip()))


@contextmanager
def _as_workbook() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError("there is no such file. Check the path.") from None
    except Exception:  # The reader fails on a damaged file in many ways.
        raise InputError("this is no Excel workbook, or it is damaged. Save it as .xlsx or CSV.") from None


def _sheet(pages: Sequence[Any], wanted: str | None) -> Any:
    if wanted is not None:
        for page in pages:
            if page.title.casefold() == wanted.casefold():
                return page
        raise InputError(
            f"there is no sheet {wanted!r}. {suggestion(wanted, [page.title for page in pages])}"
        )
    lengths = [
        sum(sum(map(_is_datum, row)) > 1 for row in islice(_sheet_rows(page, int), HEAD_ROWS))
        for page in pages
    ]
    # A cover sheet or a summary may hold a few numbers too.
    full = [page for page, length in zip(pages, lengths, strict=True) if 4 * length >= max(lengths)]
    if len(full) > 1 and max(lengths):
        names = ", ".join(repr(page.title) for page in full)
        raise InputError(f"the sheets {names} all hold numbers. Choose one with --sheet.")
    return full[0]


def _sheet_rows(page: Any, advance: Callable[[int], Any]) -> Iterator[Row]:
    with _as_workbook():
        page.reset_dimensions()  # Some programs state them wrongly.
        for row in page.iter_rows(values_only=True):
            advance(1)
            if any(cell is not None for cell in row):
                yield [_as_text(cell) for cell in row]


def _as_text(cell: Any) -> str:
    if hasattr(cell, "total_seconds"):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else str(cell)


def _table(rows: Iterator[Row], separator: str) -> Table:
    head = [[cell.strip() for cell in row] for row in islice(rows, HEAD_ROWS) if any(map(str.strip, row))]
    first, key = _first_data(head)
    body = head[first:]
    width = Counter(map(len, body)).most_common(1)[0][0]
    above = [_without_comment_sign(row) for row in reversed(head[:first])]
    # A lone cell is the title of the sheet.
    names = [row for row in above if sum(map(bool, row)) > 1 and not _is_statistic(row)]
    if separator == " ":
        names = [row for row in names if len(row) == width]
    elif names:
        longest = max(map(len, names))
        filled = max(_filled(row) for row in body[: len(body) // 2 + 1])
        if separator == "," and filled / 2 <= longest < filled and not any(map(_is_datum, names[0])):
            raise InputError(
                f"there are {longest} names over {filled} columns. Name each column. With decimal commas, "
                "separate the columns by semicolons."
            )
        width = max(width, longest)
        names = [row for row in names if 2 * _filled(row) > max(map(_filled, names))]
    left_out: Counter[str] = Counter()

    def chunks(columns: Sequence[int]) -> Iterator[list[Cells]]:
        data = _data_rows(chain(body, rows), width, key, head[:first], separator, left_out)
        chosen = ([row[k] for k in columns] for row in data)
        while chunk := list(islice(chosen, CHUNK_ROWS)):
            yield list(zip(*chunk, strict=True))

    return Table(
        titles=[[row[k] for row in names if k < len(row) and row[k]] for k in range(width)],
        chunks=chunks,
        sample=[cell for row in body for cell in row],
        separator=separator,
        left_out=left_out,
    )


def _is_statistic(row: Row) -> bool:
    """Historians put rows with each signal's range between the names and the data."""
    return bool(_STATISTIC.match(row[0])) and any(map(_is_datum, row))


def _filled(row: Row) -> int:
    """The length without empty cells at the end."""
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _without_comment_sign(row: Row) -> Row:
    """numpy and MATLAB write the names as a comment."""
    if row[0] in ("#", "%") and len(row) > 1 and row[1] != "%":
        return row[1:]
    return [row[0].removeprefix("#").strip(), *row[1:]]


def _first_data(head: list[Row]) -> tuple[int, int]:
    """The first row of data, and the first column that holds a number or a date in most rows."""
    lower = head[len(head) // 2 :]
    counts = Counter(k for row in lower for k, cell in enumerate(row) if _is_datum(cell))
    if len(counts) < 2:
        raise InputError(
            "it has no two columns of numbers. Give a column to each signal, and a row to each time."
        )
    key = min(k for k, count in counts.items() if 2 * count >= max(counts.values()))

    def is_data(row: Row) -> bool:
        is_numbering = len(row) > 2 and row == [str(k) for k in range(len(row))]  # pandas's default titles.
        return len(row) > max(key, 1) and _is_datum(row[key]) and not is_numbering

    def has_numbers(row: Row) -> bool:
        return sum(map(_is_datum, row)) > 1

    # A title may begin with a date, but then no data follow it directly.
    starts = (k for k, row in enumerate(head) if is_data(row) and all(map(is_data, head[k + 1 : k + 2])))
    first = next(starts, None)
    if first is None:
        raise InputError("no row starts with a number or a date. Give a row to each time.")
    while first and has_numbers(head[first - 1]) and len(head[first - 1]) == len(head[first]):
        above = head[first - 1]
        if _is_statistic(above) or not any(re.search(r"\d[.,]\d", cell) for cell in above):
            break
        first -= 1  # A row of data whose first cell is bad.
    return first, key


def _data_rows(
    rows: Iterable[Row], width: int, key: int, titles: list[Row], separator: str, left_out: Counter[str]
) -> Iterator[Row]:
    """Rows of the full width. One that starts with a word waits for the next datum, as it may be a footer."""
    waiting: list[Row] = []
    for row in rows:
        start = row[key] if key < len(row) else ""
        is_worded = not start[-1:].isdigit() or start[:1].isalpha()
        is_worded = is_worded and not _is_datum(start) and bool(start.strip())
        if not any(row):
            continue
        if (is_worded or key) and ([cell.strip() for cell in row] in titles or row[0].startswith("# ")):
            left_out["titles or comments among the data"] += 1
        elif any(map(str.strip, row[width:])) or (len(row) < width and separator == " "):
            left_out["another number of cells than the others"] += 1
        elif is_worded and len(waiting) < HEAD_ROWS:
            waiting.append(row + [""] * (width - len(row)))
        else:
            yield from waiting
            waiting.clear()
            yield row + [""] * (width - len(row))
    left_out["text below the data"] += len(waiting)
