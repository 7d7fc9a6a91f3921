"""The function block for a PLC, and its self-test. Both files lay out the same declarations and bodies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from unbraid.codegen.backends.source import Signal, Source, Vectors
from unbraid.codegen.backends.st import StructuredText, identifiers, inert
from unbraid.codegen.backends.status import LARGEST_SIGNAL, TOO_LARGE, VALUE_IGNORED, WRONG_CYCLE
from unbraid.codegen.text import render

# The share by which the task's period may miss the sample time. It covers a period that is rounded to whole
# microseconds or to a REAL, and moves the controller's times far less than any model is wrong.
CYCLE_TOLERANCE = 1e-3
# More calls than this in one sample would overflow the DINT that counts them.
MOST_CALLS = 1e9
# The ending of the name of each vector's input or output. "tracked" is the one input `track`.
ENDINGS = {
    "r": "sp",
    "y": "pv",
    "u": "out",
    "p": "param",
    "d": "dv",
    "actual": "actual",
    "manual": "manual",
    "value": "manual_value",
    "fault": "fault",
}
# The settings that are numbers in the program, and BOOL inputs of the block.
FLAGS = ("tracked", "manual", "fault")
# With manual loops the step runs although a measurement is not valid, and so reads them from this array.
SCREENED = "screened"


class Variable(NamedTuple):
    name: str
    type: str
    about: str = ""
    initial: Sequence[str] = ()  # An array's values go row by row.
    shape: tuple[int, ...] = ()
    is_block: bool = False


class Unit(NamedTuple):
    """A program organisation unit: a function if it `returns` a type, and else a function block."""

    name: str
    about: str
    sections: dict[str, list[Variable]]  # By their keywords.
    body: str
    returns: str = ""


def plc_files(source: Source, vectors: Vectors) -> dict[str, str]:
    """The text of each file by its name."""
    block = Block(source, vectors)
    units = [*block.functions(), block.controller(), block.selftest()]
    return {
        source.name + ending: render(template, c=source, units=units, language=block.language)
        for ending, template in StructuredText.controller_files.items()
    }


@dataclass(frozen=True)
class Block:
    """What the templates of the bodies see as `block`."""

    source: Source
    vectors: Vectors

    @cached_property
    def ports(self) -> dict[str, list[str]]:
        """The names of the inputs and outputs for the signals, by their ending."""
        source, problem = self.source, self.source.problem
        plain = StructuredText(source.name, source.program.precision)
        step, arrays = source.step(source.in_c), source.arrays | source.cleared
        own = (*map(plain.temporary, step.temporaries), *step.tables, *map(plain.member, arrays), *self._bits)
        taken = {name.lower() for name in own}
        measured = [""] * problem.sensor.shape[0] if problem.sensor else problem.plant.outputs
        return (
            identifiers(problem.plant.outputs, ["sp"], "y", taken)
            | identifiers(measured, ["pv", "fault"], "sensor" if problem.sensor else "y", taken)
            | identifiers(
                problem.plant.inputs, ["out", "actual", "manual", "manual_value", "auto"], "u", taken
            )
            | identifiers(list(problem.schedule), ["param"], "p", taken)
            | identifiers([str(name) for name in problem.measured], ["dv"], "d", taken)
        )

    @cached_property
    def language(self) -> StructuredText:
        source, ports = self.source, self.ports
        measured = [f"{SCREENED}[{k}]" if source.manual else name for k, name in enumerate(ports["pv"])]
        return StructuredText(source.name, source.program.precision, tuple(ports["sp"]), tuple(measured))

    @property
    def given(self) -> list[tuple[str, bool]]:
        """The input for each number that the program is given, in their order, and whether it is a flag."""
        inputs = {key: self.ports[ending] for key, ending in ENDINGS.items()} | {"tracked": ["track"]}
        return [(name, key in FLAGS) for key in self.source.given for name in inputs[key]]

    @cached_property
    def signals(self) -> dict[str, dict[str, Signal]]:
        """The signals and settings of each vector, by the names of their inputs or outputs."""
        vectors = self.source.signals(self.language) | self.source.settings(self.language)
        return {
            key: dict(zip(self.ports[ENDINGS[key]], group, strict=True)) for key, group in vectors.items()
        }

    def functions(self) -> list[Unit]:
        name, real = self.source.name, self.language.number_type
        value = {"VAR_INPUT": [Variable("number", real)]}
        bits = Variable("bits", "POINTER TO DWORD" if real == "REAL" else "POINTER TO LWORD")
        return [
            Unit(
                f"{name}_is_nan",
                "Looks at the bits, because comparing a NaN can stop a PLC.",
                value | {"VAR": [bits]},
                self._body("is_nan"),
                "BOOL",
            ),
            Unit(
                f"{name}_square",
                "The square of a signal. NaN, infinity and absurd values give 1.0E30, and no overflow.",
                value,
                self._body("square", far_too_large=self.language.literal(2 * LARGEST_SIGNAL)),
                real,
            ),
        ]

    def controller(self) -> Unit:
        source, real = self.source, self.language.number_type
        temporaries = [
            Variable("i", "DINT"),
            Variable("calls", "DINT", "in one sample; 0 if the cycle time is wrong"),
            Variable("restart", "BOOL"),
            *(Variable(name, real) for name in source.step(self.language).temporaries),
        ]
        sections = {
            "VAR_INPUT": self._inputs(),
            "VAR_OUTPUT": self._outputs(),
            "VAR CONSTANT": self._constants(),
            "VAR": self._state(),
            "VAR_TEMP": temporaries,
        }
        about = render("st/about", c=source, block=self, language=self.language, stamp=source.stamp)
        return Unit(f"{source.name}_fb", inert(about.strip()), sections, self._body("controller"))

    def selftest(self) -> Unit:
        test, real, name = self.vectors, self.language.number_type, self.source.name
        tables = {
            "LEVELS": test.rest,
            "SIZES": test.sizes,
            "TOLERANCES": test.tolerances,
            "EXPECTED": test.expected,
        }
        sections = {
            "VAR_OUTPUT": [
                Variable("done", "BOOL", f"after {test.stride * len(test.expected)} calls"),
                Variable("passed", "BOOL", "done, and no output was wrong"),
                Variable("wrong", "DINT", "the number of wrong outputs so far"),
            ],
            "VAR CONSTANT": [
                self._numbers(key, [*map(self.language.literal, table.flat)], table.shape)
                for key, table in tables.items()
            ],
            "VAR": [
                Variable("tested", f"{name}_fb", is_block=True),
                Variable("seed", "LINT", initial=["1"]),
                Variable("steps", "DINT"),
                Variable("signals", real, shape=test.rest.shape),
            ],
            "VAR_TEMP": [Variable("i", "DINT"), Variable("row", "DINT")],
        }
        about = (
            "Call this in every cycle until it is done. It feeds pseudo-random signals to a controller of\n"
            "its own, one step in each call, and compares the outputs with what the verified design gave."
        )
        return Unit(f"{name}_selftest", about, sections, self._body("selftest", test=test))

    def _body(self, template: str, **context: object) -> str:
        language = self.language
        context |= {"too_large": language.literal(TOO_LARGE), "zero": language.literal(0)}
        return render(f"st/{template}.st", c=self.source, block=self, language=language, **context).rstrip()

    def _inputs(self) -> list[Variable]:
        actual = [
            self._port(name, signal._replace(about=f"what the plant gets now in place of {output}"))
            for name, (output, signal) in zip(self.ports["actual"], self.signals["u"].items(), strict=True)
        ]
        given = [group for key, group in self.signals.items() if key != "u"]
        return [
            Variable("enable", "BOOL", "TRUE takes over without a bump; FALSE follows the actual inputs"),
            Variable("reset", "BOOL", "TRUE keeps the controller at rest, at the model's operating point"),
            Variable("cycle_time", self.language.number_type, "the period of the calling task, in seconds"),
            *(self._port(name, signal) for group in given for name, signal in group.items()),
            *actual,
            *self._operator_inputs(),
        ]

    def _operator_inputs(self) -> Iterator[Variable]:
        ports = self.ports
        if self.source.tracking:
            yield Variable("track", "BOOL", "TRUE counts the actual inputs as applied in the last sample")
        if not self.source.manual:
            return
        for k, (output, signal) in enumerate(self.signals["u"].items()):
            flag = ports["manual"][k]
            yield Variable(flag, "BOOL", f"TRUE puts {output} in manual")
            yield self._port(
                ports["manual_value"][k], signal._replace(about=f"{output} while {flag} is TRUE")
            )
        for name, measurement in zip(ports["fault"], ports["pv"], strict=True):
            yield Variable(name, "BOOL", f"TRUE says that {measurement} is bad")

    def _outputs(self) -> list[Variable]:
        modes = [
            Variable(name, "BOOL", f"{output} is in automatic: neither in manual nor dropped")
            for name, output in zip(self.ports["auto"], self.ports["out"], strict=True)
        ]
        return [
            *(self._port(name, signal) for name, signal in self.signals["u"].items()),
            *(modes if self.source.manual else []),
            Variable("active", "BOOL", "the controller has taken over"),
            Variable("error", "BOOL", "status is not 0"),
            Variable("status", "WORD", "the sum of the STATUS_ bits that apply"),
        ]

    def _constants(self) -> list[Variable]:
        source = self.source
        seconds = float(source.seconds)
        times = {
            "SAMPLE_SECONDS": seconds,
            "CYCLE_TOLERANCE": CYCLE_TOLERANCE * seconds,
            "SHORTEST_CYCLE": seconds / MOST_CALLS,
        }
        return [
            *(self._numbers(key, [self.language.literal(time)], ()) for key, time in times.items()),
            *(Variable(name, "WORD", initial=[f"16#{bit:04X}"]) for name, bit in self._bits.items()),
            *(
                self._numbers(key.upper(), [x for row in rows for x in row], (len(rows), len(rows[0])))
                for key, rows in source.step(self.language).tables.items()
            ),
        ]

    @property
    def _bits(self) -> dict[str, int]:
        """The constants for the bits of `status`, by their names."""
        source = self.source
        bits = {name: bit.value for name, bit in source.status_bits.items()}
        if source.manual or source.tracking:
            bits["VALUE_IGNORED"] = VALUE_IGNORED
        bits["WRONG_CYCLE"] = WRONG_CYCLE
        return {f"STATUS_{name}": value for name, value in bits.items()}

    def _state(self) -> list[Variable]:
        source, member = self.source, self.language.member
        levels = {key: [signal.stored for signal in group.values()] for key, group in self.signals.items()}
        arrays = source.arrays | source.cleared
        return [
            Variable("calls_left", "DINT", "until the next sample"),
            Variable("held", "BOOL", "the signals of the last sample were not valid"),
            *(self._numbers(member(key), levels.get(key, []), (size,)) for key, size in arrays.items()),
            *([Variable(member("head"), "DINT", shape=(len(source.lines),))] if source.lines else []),
            # It need not last, but matiec cannot compile an array among the temporaries.
            *([self._numbers(SCREENED, [], (len(self.ports["pv"]),))] if source.manual else []),
        ]

    def _port(self, name: str, signal: Signal) -> Variable:
        language = self.language
        return Variable(name, language.number_type, inert(signal.about), [language.initial(signal.stored)])

    def _numbers(self, name: str, literals: Sequence[str], shape: tuple[int, ...]) -> Variable:
        return Variable(name, self.language.number_type, "", [*map(self.language.initial, literals)], shape)
