"""Functional mock-up units: sources, the host's binary, and those for Windows and macOS."""

import io
import zipfile
from typing import NamedTuple

from unbraid.codegen.backends.source import Source
from unbraid.codegen.fmu_sources import fmu_sources
from unbraid.codegen.plant_source import PlantSource
from unbraid.model.errors import MissingToolError
from unbraid.model.showing.progress import stage
from unbraid.sim.rigs.building import CROSS_PLATFORMS, Platform, cross_library, shared_library

# FMI 2.0.4, section 2.3: these names mean x86, and any other platform takes its tuple from FMI 3.0.
_X86_FOLDERS = {
    "x86-windows": "win32",
    "x86_64-windows": "win64",
    "x86-linux": "linux32",
    "x86_64-linux": "linux64",
    "x86-darwin": "darwin32",
    "x86_64-darwin": "darwin64",
}
_PLAIN_NAMES = ["-DFMI2_OVERRIDE_FUNCTION_PREFIX"]


class Fmu(NamedTuple):
    """The archive, the platforms that it has a binary for, and why it has none for the others."""

    content: bytes
    platforms: tuple[str, ...]
    missing: dict[str, str]


def platform_name(target: Platform) -> str:
    """FMI's name for it, which is that of its folder."""
    name = f"{target.architecture}-{target.system}"
    return _X86_FOLDERS.get(name, name)


def binary_path(name: str, target: Platform) -> str:
    return f"binaries/{platform_name(target)}/{name}{target.library_suffix}"


def packed_fmu(source: Source | PlantSource, files: dict[str, str]) -> Fmu:
    description, sources = fmu_sources(source, files)
    binaries, missing = _binaries(source.name, sources)
    content: dict[str, str | bytes] = {
        "modelDescription.xml": description,
        **{f"sources/{name}": text for name, text in sources.items()},
        **{binary_path(source.name, target): binary for target, binary in binaries.items()},
    }
    return Fmu(_zipped(content), tuple(map(platform_name, binaries)), missing)


def _binaries(name: str, sources: dict[str, str]) -> tuple[dict[Platform, bytes], dict[str, str]]:
    """The host's binary is required. For each other that cannot be made, there is the reason."""
    missing = {}
    with stage(f"{name}.fmu") as step:
        binary, host = shared_library(sources, name, _PLAIN_NAMES, unedited=True)
        binaries = {host: binary}
        for target in (other for other in CROSS_PLATFORMS if other != host):
            step.rename(f"{name}.fmu for {platform_name(target)}")
            try:
                binaries[target] = cross_library(sources, name, target, _PLAIN_NAMES)
            except MissingToolError as error:
                missing[platform_name(target)] = str(error)
    return binaries, missing


def _zipped(content: dict[str, str | bytes]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in content.items():
            member = zipfile.ZipInfo(name)  # With a fixed date, so that the same design gives the same bytes.
            member.external_attr = 0o644 << 16
            archive.writestr(member, data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()
