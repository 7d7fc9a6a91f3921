"""The text of an FMU, of the controller or of the plant: its description and its C."""

import hashlib
import json
import uuid

from unbraid.codegen.backends.source import Source
from unbraid.codegen.backends.status import LARGEST_SIGNAL
from unbraid.codegen.plant_source import PlantSource
from unbraid.codegen.text import render
from unbraid.codegen.variables import Variable, variables_of


def fmu_sources(source: Source | PlantSource, files: dict[str, str]) -> tuple[str, dict[str, str]]:
    """modelDescription.xml and the sources, for the C among `files`."""
    problem, variables = source.problem, variables_of(source.problem)
    measured = "z" if problem.sensor else "y"
    if isinstance(source, PlantSource):
        inputs = [variables[key] for key in ("u", "d", "p")]
        outputs = [variables[key] for key in sorted({"y", measured})]
    else:
        inputs = [variables[key] for key in ("r", measured, "p")]
        inputs.append([variables["d"][k] for k in problem.measured_columns])
        inputs += [_operated(key, variables[measured], variables["u"]) for key in source.operated]
        outputs = [variables["u"]]
    units = sorted({variable.unit for group in inputs + outputs for variable in group} - {""})
    context = {
        "c": source,
        "is_plant": isinstance(source, PlantSource),
        "inputs": inputs,
        "outputs": outputs,
        "units": units,
        "limits": problem.input_limits[:2].clip(-LARGEST_SIGNAL, LARGEST_SIGNAL).tolist(),
    }
    model = {name: files[name] for name in (f"{source.name}.h", f"{source.name}.c")}

    def rendered(guid: str) -> tuple[str, dict[str, str]]:
        wrapper = {f"{source.name}_fmu.c": render("fmu/fmu.c", guid=guid, **context)}
        return render("fmu/fmu.xml", guid=guid, **context), model | wrapper

    # The GUID is a hash of all the other text, so nothing can change without it.
    digest = hashlib.sha256(json.dumps(rendered("")).encode()).digest()
    return rendered(f"{{{uuid.UUID(bytes=digest[:16])}}}")


def _operated(vector: str, measurements: list[Variable], inputs: list[Variable]) -> list[Variable]:
    """A setting of manual loops or of tracking. A flag is set if it is positive."""
    if vector == "tracked":
        return [Variable(vector, "", 0.0, "set while the inputs named actual are to be used")]
    about = {
        "manual": "set for manual:",
        "value": "in manual:",
        "fault": "set if bad:",
        "actual": "as the actuator got it:",
    }
    is_flag = vector in ("manual", "fault")
    return [
        Variable(
            f"{vector}.{one.name[2:]}",
            "" if is_flag else one.unit,
            0.0 if is_flag else one.level,
            f"{about[vector]} {one.about}",
        )
        for one in (measurements if vector == "fault" else inputs)
    ]
