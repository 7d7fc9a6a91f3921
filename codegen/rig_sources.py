"""The C that joins a controller to a rig: adaptors for the host and the emulator, and a board's firmware."""

from unbraid.codegen.backends.source import Source
from unbraid.codegen.text import render

# What follows NAME in each file's name, and its template.
FIRMWARE_FILES = {"_hil.h": "c/firmware.h", "_hil.c": "c/firmware.c"}


def host_adaptor(source: Source) -> dict[str, str]:
    return {"0_rig.c": render("c/rig_host.c", c=source)}  # No controller's name starts with a digit.


def cortex_adaptor(source: Source) -> dict[str, str]:
    return {"0_rig.c": render("c/rig_cortex.c", c=source), "link.ld": render("c/rig_cortex.ld")}


def firmware(source: Source) -> dict[str, str]:
    return {
        source.name + ending: render(template, c=source, language=source.in_c)
        for ending, template in FIRMWARE_FILES.items()
    }
