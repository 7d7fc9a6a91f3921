"""The layout that the printed summaries share."""

import textwrap
from pathlib import Path

WIDTH = 110  # Of a summary's lines.


def labelled(label: str, text: str) -> str:
    """A row of the summary, whose lines all start in one column."""
    indent = len("Designed loop: ")
    lines = [line for part in text.split("\n") for line in textwrap.wrap(part, WIDTH - indent)]
    return label.ljust(indent) + ("\n" + " " * indent).join(lines)


def paragraph(text: str) -> str:
    """A sentence or several, whose later lines are indented."""
    return textwrap.fill(text, WIDTH, subsequent_indent="  ")


def written_text(paths: tuple[Path, ...]) -> str:
    return f"Wrote to {paths[0].parent}: {', '.join(path.name for path in paths)}" if paths else ""
