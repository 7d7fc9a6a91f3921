"""The source files of a controller. Everything is decided here; the templates only lay it out."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbraid.codegen.backends.backend import Backend
from unbraid.codegen.backends.c import C
from unbraid.codegen.backends.python import Python
from unbraid.codegen.backends.statements import OUTPUT_ARRAY, Statements, rest_array, statements
from unbraid.codegen.backends.status import STATUS_BITS, TOO_LARGE, Bit
from unbraid.codegen.backends.table import BACKENDS
from unbraid.codegen.footprint import Footprint, footprint
from unbraid.codegen.outline.blocks import Diagram
from unbraid.codegen.outline.naming import outlined
from unbraid.codegen.text import MARK, commented, described, encoded, in_seconds, quoted, render
from unbraid.model.lti.matrices import Array
from unbraid.model.problem import Problem
from unbraid.model.program import Kind, Program, Role

# What follows NAME in each file's name, with the file's template and its language.
FILES: dict[str, tuple[str, type[Backend]]] = {
    **{ending: (template, kind) for kind in BACKENDS for ending, template in kind.controller_files.items()},
    **{ending: (template, kind) for kind in BACKENDS for ending, template in kind.selftest_files.items()},
    ".md": ("controller.md", C),
}
# Firmware in the field knows its design by the hash, so a further language must not enter it.
_HASHED = (*C.controller_files, *Python.controller_files)
# What a design may add to the step, by the name of its vector, and the word after NAME_set_ that sets it.
SETTERS = {"p": "schedule", "d": "disturbance"}


class Vectors(NamedTuple):
    """A self-test: the outputs after every `stride` steps, under random signals of these sizes."""

    rest: Array  # Around which the signals move.
    sizes: Array
    stride: int
    expected: Array
    tolerances: Array


class Signal(NamedTuple):
    """One element of r, y, u or a setting, as the templates need it."""

    about: str
    level: str  # At the operating point,
    stored: str  # and as the target holds it.
    exponent: int  # In fixed point the signal is an integer times 2^exponent.
    limits: tuple[str, str] | None = None


@dataclass(frozen=True)
class Source:
    """What the templates see as `c`. Beside it they get `language`, which is their back end."""

    problem: Problem
    program: Program
    sample_time: float
    formulas: Sequence[str]
    anti_windup: str  # In words, or empty if the inputs are not limited.
    version: str
    diagram: Diagram = field(default_factory=Diagram)
    modes: Sequence[str] = ()  # A sentence on each input in manual.
    _steps: dict[Backend, Statements] = field(default_factory=dict, init=False, repr=False, compare=False)

    def files(self, vectors: Vectors) -> dict[str, str]:
        """The text of each file by its name. The same arguments give the same bytes."""
        context = {"stamp": self.stamp, "fingerprint": self.fingerprint, "test": vectors}
        return {self.name + ending: self._file(ending, **context) for ending in FILES}

    def _file(self, ending: str, **context: object) -> str:
        template, backend = FILES[ending]
        return render(template, c=self, language=backend(self.name, self.program.precision), **context)

    @cached_property
    def name(self) -> str:
        return self.problem.identifier

    @property
    def macro(self) -> str:
        return self.name.upper()

    @property
    def fixed(self) -> bool:
        return self.program.precision == "fixed"

    @property
    def in_c(self) -> C:
        return C(self.name, self.program.precision)

    @property
    def significant_bits(self) -> int:
        """Of the floating-point numbers that the design was verified with."""
        return int(np.finfo(np.float32 if self.program.precision == "float32" else np.float64).nmant) + 1

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the controller's own files, so that whatever changes them changes it.

        It leaves out the version, and the hash itself.
        """
        texts = [self._file(ending, stamp="", fingerprint="") for ending in _HASHED]
        return hashlib.sha256(encoded("\0".join(texts))).hexdigest()[:16]

    @property
    def stamp(self) -> str:
        return f"{MARK} {self.version}, design {self.fingerprint}. Do not edit."

    @property
    def title(self) -> str:
        return quoted(self.problem.name)

    @property
    def origin(self) -> str:
        return quoted(self.problem.source) if self.problem.source else ""

    @property
    def seconds(self) -> str:
        return in_seconds(self.sample_time, self.problem.time_unit)

    @property
    def channels(self) -> list[str]:
        return [
            f"{quoted(name)}: {commented(text)}"
            for name, text in zip(self.problem.plant.outputs, self.formulas, strict=True)
        ]

    @cached_property
    def footprint(self) -> Footprint:
        return footprint(self.program, sum(self.arrays.values()) + len(self.setters))

    @cached_property
    def arrays(self) -> dict[str, int]:
        """The length of each array of the state, without the delay lines. It is the same in all languages."""
        return self.step(self.in_c).arrays | self._levels

    @property
    def cleared(self) -> dict[str, int]:
        """The arrays that are zero at rest."""
        arrays = {
            name: size
            for name, size in self.arrays.items()
            if name not in (*self._levels, *self.program.settings)
        }
        return arrays | self.lines

    @cached_property
    def _levels(self) -> dict[str, int]:
        """The arrays that a start sets to the operating point."""
        r, y, u = map(len, self.problem.operating_point)
        return {rest_array("r"): r, rest_array("y"): y, rest_array("u"): u, OUTPUT_ARRAY: u}

    @property
    def lines(self) -> dict[str, int]:
        """The length of each delay line, by its name."""
        return self.step(self.in_c).delay_lines

    @property
    def setters(self) -> dict[str, str]:
        """Those of `SETTERS` that this design has, in the order in which a rig sends their vectors."""
        return {vector: word for vector, word in SETTERS.items() if vector in self.program.settings}

    @property
    def manual(self) -> bool:
        """Whether it has the settings "manual", "value" and "fault", the states "dropped" and "holding"."""
        return "manual" in self.program.settings

    @property
    def tracking(self) -> bool:
        """Whether the settings "tracked" and "actual" exist. The first is cleared after each step."""
        return "tracked" in self.program.settings

    @property
    def operated(self) -> dict[str, int]:
        """The length of each setting of manual loops and of tracking. All are zero after init."""
        return {
            vector: len(places) for vector, places in self.program.settings.items() if vector not in SETTERS
        }

    @property
    def status_bits(self) -> dict[str, Bit]:
        """Those that this design can report, by their names. HELD comes first."""
        possible = ("", *self.program.settings)
        return {name: bit for name, bit in STATUS_BITS.items() if bit.setting in possible}

    @property
    def has_further_bits(self) -> bool:
        """Whether the status can be anything but OK or HELD."""
        return len(self.status_bits) > 1

    @property
    def too_large(self) -> float:
        """Signals are valid if the sum of their squares is less."""
        return TOO_LARGE

    @cached_property
    def given(self) -> dict[str, int]:
        """Where each vector begins, if all that the caller gives is in one array."""
        vectors = [port.vector for k in self.program.given if (port := self.program.values[k].port)]
        return {vector: vectors.index(vector) for vector in vectors}

    def step(self, language: Backend) -> Statements:
        if language not in self._steps:
            self._steps[language] = statements(self._outlined, language)
        return self._steps[language]

    @cached_property
    def _outlined(self) -> Program:
        return outlined(self.program, self.diagram, self.sample_time)

    def signals(self, language: Backend) -> dict[str, list[Signal]]:
        """Under the names of the step's arguments."""
        program, (y0, z0, u0) = self.program, self.problem.operating_point
        inputs, about = program.having(Kind.INPUT), self._descriptions()

        def constant(position: int) -> str:
            return language.literal(program.stored(program.values[position])[0])

        groups = {"r": (inputs[: len(y0)], y0), "y": (inputs[len(y0) :], z0), "u": (program.outputs, u0)}
        found = {
            key: [self._signal(language, *parts) for parts in zip(about[key], positions, levels, strict=True)]
            for key, (positions, levels) in groups.items()
        }
        upper = program.in_role(Role.UPPER_LIMIT)
        for k, lower in program.in_role(Role.LOWER_LIMIT).items():
            found["u"][k] = found["u"][k]._replace(limits=(constant(lower), constant(upper[k])))
        return found

    def settings(self, language: Backend) -> dict[str, list[Signal]]:
        """As `signals`, for the vectors of `setters`."""
        problem, found = self.problem, {}
        levels = {"p": np.array(problem.point), "d": problem.measured_levels}
        about = {
            "p": [
                f"parameter {quoted(name)}, from {low:g} to {high:g}"
                for name, (low, high) in problem.schedule.items()
            ],
            "d": [f"measured disturbance {quoted(str(name))}" for name in problem.measured],
        }
        for key in self.setters:
            positions = self.program.settings[key]
            found[key] = [
                self._signal(language, *parts)
                for parts in zip(about[key], positions, levels[key], strict=True)
            ]
        for k, (position, ends) in enumerate(
            zip(self.program.settings.get("p", ()), problem.schedule.values(), strict=False)
        ):
            low, high = (self._signal(language, "", position, end).stored for end in ends)
            found["p"][k] = found["p"][k]._replace(limits=(low, high))
        return found

    def _signal(self, language: Backend, text: str, position: int, level: float) -> Signal:
        exponent = self.program.values[position].exponent
        stored = float(np.round(np.ldexp(level, -exponent))) if self.fixed else level
        if level:
            text += f", {level:g} at rest"
        return Signal(text, repr(float(level)), language.literal(stored), exponent)

    def _descriptions(self) -> dict[str, list[str]]:
        problem = self.problem
        inputs = described(problem.plant.inputs, problem.input_units)
        measured = outputs = described(problem.plant.outputs, problem.output_units)
        if problem.sensor:
            measured = [f"row {k + 1} of the sensor" for k in range(problem.sensor.shape[0])]
        return {
            "r": [f"reference of {text}" for text in outputs],
            "y": [f"measurement of {text}" for text in measured],
            "u": [
                f"plant input {text}{_limits(limits, problem.time_unit)}"
                for text, limits in zip(inputs, problem.input_limits.T, strict=True)
            ],
        }


def _limits(limits: Array, time_unit: str) -> str:
    low, high, rate = limits
    parts = (
        (f"at least {low:g}", low),
        (f"at most {high:g}", high),
        (f"moves up to {rate:g} per {time_unit}", rate),
    )
    return "".join(f", {text}" for text, limit in parts if np.isfinite(limit))
