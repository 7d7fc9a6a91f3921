"""Text files as editors save them."""

import codecs
import re
import warnings
from pathlib import Path

from unbraid.model.errors import InputError

MAX_FILE_BYTES = 64 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError("there is no such file. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot be read ({getattr(error, 'strerror', error)}). Give the path of a file."
        ) from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"the file is larger than {MAX_FILE_BYTES >> 20} MB. Reduce it.")
    return data


def read_text(path: Path) -> str:
    data = read_bytes(path)
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), unmarked)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        text = _western(data, path, data[: error.start].count(b"\n") + 1)
    if "\0" in text:
        raise InputError("this is no text file. Save it as plain text, or as CSV.")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def _western(data: bytes, path: Path, line: int) -> str:
    """A file does not say which code page it is in.

    Western text has few accents in a row, unlike the others.
    """
    meant = re.sub(rb"(?m)^[ \t]*#.*", b"", data)
    if re.search(rb"[\x81\x8d\x8f\x90\x9d\0]|[\xc0-\xff][\x80-\xff]{2}|[\xc2\xc3][\x80-\xbf]", meant):
        raise InputError(
            f"line {line} is not UTF-8 text, and its code page is unclear. Save the file as UTF-8."
        )
    if not meant.isascii():
        advice = "If a name looks wrong, save it as UTF-8."
        warnings.warn(f"{path} is not UTF-8, and was read as Windows-1252. {advice}", stacklevel=2)
    return data.decode("cp1252", "replace")
