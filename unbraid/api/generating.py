"""From a design to its source files."""

from pathlib import Path

from unbraid.api.problems import PathLike
from unbraid.codegen import rig_sources
from unbraid.codegen.backends.source import Source
from unbraid.codegen.backends.st_blocks import plc_files
from unbraid.codegen.plant_source import PlantSource
from unbraid.deploy.selection import check_again
from unbraid.fmu import packed_fmu
from unbraid.model.checks import real_number
from unbraid.model.errors import InputError
from unbraid.model.showing.progress import stage
from unbraid.results.build import Code
from unbraid.results.design import Design
from unbraid.storage.folder import write_files
from unbraid.verify.selftest import check_printed, vectors
from unbraid.version import VERSION


@stage("Generating the code")
def generate(
    design: Design,
    folder: PathLike | None = None,
    *,
    plant: bool = False,
    plant_step: float | None = None,
    firmware: bool = False,
    fmu: bool = False,
    st: bool = False,
) -> Code:
    """Make the controller in C and Python, with self-tests and notes on how to use it.

    Parameters
    ----------
    design
        A Design. One that was opened from a file, or changed, has to pass the checks again.
    folder
        Where to write the files, all of them or none. By default they are only returned.
    plant
        Also make the plant in C, for a real-time simulator.
    plant_step
        The time step of that plant, in the plant's time unit; the sample time by default. It implies `plant`.
    firmware
        Also make the board's end of `hil`.
    fmu
        Also pack the controller as an FMI 2.0 co-simulation unit, and the plant too if that is asked for.
        Each has a binary for this computer, one for Windows if MinGW or zig is installed, and two for macOS
        if zig is. The result says which it holds.
    st
        Also make a function block for a PLC in IEC 61131-3 Structured Text, as text and as PLCopen XML.

    Returns
    -------
    Code
        The text of each file, and the memory and the operations that the controller needs.

    Raises
    ------
    VerificationError
        The design does not pass on its plant.
    UnsupportedError
        Structured Text was asked for a design in fixed point.

    Examples
    --------
    >>> import unbraid
    >>> design = unbraid.design([["2/(5*s+1)"]], time_constant=1)
    >>> code = unbraid.generate(design, "out")
    >>> "controller_step" in code.files["controller.h"]
    True
    """
    design = check_again(design)
    source, problem = design._source, design.problem
    test = vectors(design)
    files = source.files(test) | (rig_sources.firmware(source) if firmware else {})
    files |= plc_files(source, test) if st else {}
    check_printed(design, files[f"{source.name}.py"])
    units: list[Source | PlantSource] = [source]
    if plant or plant_step is not None:
        step = design.sample_time if plant_step is None else real_number(plant_step, "plant_step", above=0)
        if problem.plant.dt and step != design.sample_time:
            raise InputError("A discrete plant steps by its dt. Leave out the plant's step.")
        units.append(model := PlantSource(problem, step, VERSION))
        files |= model.files()
    packed = {f"{unit.name}.fmu": packed_fmu(unit, files) for unit in units} if fmu else {}
    fmus = {name: unit.content for name, unit in packed.items()}
    written = () if folder is None else write_files(Path(folder), {**files, **fmus})
    platforms = {name: unit.platforms for name, unit in packed.items()}
    missing = {name: unit.missing for name, unit in packed.items()}
    return Code(files, source.footprint, fmus, written, platforms, missing)
