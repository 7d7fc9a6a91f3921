"""Functional mock-up units: sources, and a binary for this machine."""

import io
import sys
import zipfile

from unbraid.codegen.rig_sources import PlantSource, fmu_sources
from unbraid.codegen.source import Source
from unbraid.sim.rigs.tools import shared_library

_PLATFORMS = {"darwin": ("darwin", "dylib"), "win32": ("win", "dll")}


def packed_fmu(source: Source | PlantSource, files: dict[str, str]) -> bytes:
    description, sources = fmu_sources(source, files)
    platform, suffix = _PLATFORMS.get(sys.platform, ("linux", "so"))
    content: dict[str, str | bytes] = {
        "modelDescription.xml": description,
        **{f"sources/{name}": text for name, text in sources.items()},
        f"binaries/{platform}{64 if sys.maxsize > 2**32 else 32}/{source.name}.{suffix}": shared_library(
            sources
        ),
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in content.items():
            member = zipfile.ZipInfo(name)  # With a fixed date, so that the same design gives the same bytes.
            member.external_attr = 0o644 << 16
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()
