"""The output folder. Files are written whole or not at all, and a user's own files are never replaced."""

import contextlib
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from unbraid.codegen.backends.source import FILES
from unbraid.codegen.backends.st import StructuredText
from unbraid.codegen.rig_sources import FIRMWARE_FILES
from unbraid.codegen.text import MARK, encoded
from unbraid.model.errors import InputError
from unbraid.storage.interrupts import uninterrupted

# What follows the controller's name in each source file that may be written.
ENDINGS = (*FILES, *FIRMWARE_FILES, *StructuredText.controller_files)
# A file of these kinds is replaced only if it bears the mark of a generated one.
SOURCE_SUFFIXES = {".html", *(Path(f"name{ending}").suffix for ending in ENDINGS)}
# The mark is sought only this far into a file, so that a huge one is not read whole.
MARK_WITHIN_BYTES = 2**20


@uninterrupted()
def write_files(folder: Path, files: Mapping[str, str | bytes]) -> tuple[Path, ...]:
    """Every file is complete on disk before the first one takes its name."""
    paths = tuple(folder / name for name in files)
    try:
        for path in paths:
            if path.is_dir() or (path.suffix in SOURCE_SUFFIXES and path.exists() and not _is_ours(path)):
                raise InputError(
                    f"{path} exists, and unbraid did not write it. Move it, or choose another folder with -o."
                )
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".unbraid-") as staging:
            for name, content in files.items():
                Path(staging, name).write_bytes(encoded(content))
            for path in paths:
                os.replace(Path(staging, path.name), path)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there ({error.strerror}). Choose another folder with -o."
        ) from None
    return paths


@uninterrupted()
def retire_sources(folder: Path, name: str) -> list[Path]:
    """Rename the source of an earlier build, so that nobody compiles it as the result of a failed one."""
    retired = []
    for path in [
        folder / "report.html",
        *(folder / f"{name}{ending}" for ending in ENDINGS),
    ]:
        with contextlib.suppress(OSError):
            if _is_ours(path):
                retired.append(path.replace(path.with_name(path.name + ".stale")))
    return retired


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return MARK.encode() in file.read(MARK_WITHIN_BYTES)
