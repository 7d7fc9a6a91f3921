"""TOML as it comes out of a word processor or a paper."""

import re
import tomllib
from pathlib import Path
from typing import Any

from unbraid.model.errors import InputError
from unbraid.model.reading.textfile import read_text

# Comments and strings, whose content stays as it is; then strings in typographic quotes.
_KEPT = r'''#[^\n]*|"""(?s:.*?)"""|\'\'\'(?s:.*?)\'\'\'|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+\''''
_PIECE = re.compile(rf"(?P<kept>{_KEPT})|[“”„](?P<quoted>[^“”„\n]*+)[“”]|[^\x00-\x7f]")
_PLAIN = {"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\u200b": "", "\ufeff": ""}
_WHOLE = r"[-+]?\d++"
# Such as [12,8, -18,9]: whole numbers, with a space after some commas and not after others.
_DECIMAL_COMMAS = re.compile(
    rf"\[(?=[^\[\]]*?\d,\d)(?=[^\[\]]*?\d,\s+[-+\d])\s*{_WHOLE}(?:,\d++)?(?:,\s+{_WHOLE}(?:,\d++)?)++,?\s*\]"
)


def read_toml(path: Path) -> dict[str, Any]:
    text = _PIECE.sub(_plain, read_text(path))
    bare = _PIECE.sub(lambda piece: "\n" * piece[0].count("\n") + '""', text)
    if found := _DECIMAL_COMMAS.search(bare):
        raise InputError(
            f"line {bare.count(chr(10), 0, found.start()) + 1}: {found[0][:60]} seems to have decimal "
            "commas. Write "
            "decimals with a point, and a space after each comma between entries."
        )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = "Check the brackets, and put each expression, and each matrix such as [1 2; 3 4], in quotes."
        if re.search(r"=\s*[-+]?\d++,\d", bare):
            advice = "Write decimals with a point, not with a comma."
        raise InputError(f"this is not valid TOML: {error}. {advice}") from None


def _plain(piece: re.Match[str]) -> str:
    if piece["quoted"] is not None:
        return f'"{piece["quoted"]}"'
    return piece["kept"] or (" " if piece[0].isspace() else _PLAIN.get(piece[0], piece[0]))
