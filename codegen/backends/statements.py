"""The values of a program as statements, in the syntax of any back end."""

import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from unbraid.codegen.backends.backend import Backend, Helper, in_lines
from unbraid.codegen.backends.integer_sums import IntegerSums
from unbraid.codegen.text import commented
from unbraid.model.program import STORED, Kind, Port, Program, Role, Value

# The state's array that holds the outputs from one step to the next.
OUTPUT_ARRAY = "u"
# With its indentation and its marks, a comment then fits a line of 110 characters.
COMMENT_WIDTH = 96
# Some PLCs take no name over 32 characters. The rest is for the ending that keeps two names apart.
LONGEST_NAME = 27
_NO_BLOCK, _LAST_STORES, _RESULTS = (
    "Further values",
    "States whose old values were needed until here",
    "Results",
)


class Statements(NamedTuple):
    """One step of a program."""

    lines: list[str]  # With comments, and an empty one before each heading.
    temporaries: list[str]  # The names that the lines define, for a language that declares them first.
    arrays: dict[str, int]  # The length of each array of the state that the lines use, but for delay lines.
    delay_lines: dict[str, int]  # Their lengths, in the order of their heads.
    helpers: set[Helper]
    tables: dict[str, list[list[str]]]  # Constants of a schedule, as rows of literals.


class _Store(NamedTuple):
    """The value at position `new` replaces the state at position `state`."""

    state: int
    new: int


def rest_array(vector: str) -> str:
    """The state's array that holds the operating point of an argument of the step."""
    return f"{vector}_rest"


def statements(program: Program, language: Backend, results: Sequence[Port] = ()) -> Statements:
    """The outputs go into `results`, which are arguments of the step, or else into the state.

    Each state is stored as soon as its old value is done with, so that few values are alive at once. If that
    would be amid another block, it is stored at the end.
    """
    last_use = {source: k for k, value in enumerate(program.values) for source in value.sources}
    copies = Counter([*program.updates.values(), *program.outputs])
    stores_after: defaultdict[int, list[_Store]] = defaultdict(list)
    for state, new in program.updates.items():
        if program.values[state].role is not Role.PREVIOUS:  # That one is stored with the outputs.
            stores_after[max(new, last_use.get(state, state))].append(_Store(state, new))

    writer, postponed = _Writer(program, language, copies.copy()), list[_Store]()
    for k, value in enumerate(program.values):
        # A value that is only stored, and at once, needs no name. Its store computes it, and so comes first.
        stores = sorted(stores_after[k], key=lambda store: store.new, reverse=True)
        only_stored = bool(stores) and stores[0].new == k and copies[k] == 1 and k not in last_use
        writer.write(value, named=not only_stored)
        for store in stores:
            if program.values[store.new].block == value.block:
                writer.store(store)
            else:
                postponed.append(store)

    writer.block = (_LAST_STORES,) if writer.heading else ()
    for store in postponed:
        writer.store(store)
    writer.block = (_RESULTS,) if writer.heading else ()
    for k, output in enumerate(program.outputs):
        target = language.element(*results[k]) if results else writer.in_state(OUTPUT_ARRAY, k)
        writer.assign(target, writer.texts[output])
    lines = {writer.line_names[slot]: length for slot, length in program.line_lengths.items()}
    return Statements(
        writer.lines, writer.temporaries, dict(writer.arrays), lines, writer.helpers, writer.tables
    )


class _Writer:
    """Takes the values in their order. `texts` has what later statements write for each of them."""

    def __init__(self, program: Program, language: Backend, copies: Counter[int]) -> None:
        self.program, self.language = program, language
        self.copies = copies  # How often each value is still to be copied into a state or a result.
        self.block: tuple[str, ...] = ()  # That of the next statement.
        self.heading: tuple[str, ...] = ()  # That of the last one.
        self.lines: list[str] = []
        self.temporaries: list[str] = []
        self.uses: Counter[str] = Counter()  # Of each name. Some languages ignore case.
        self.texts: list[str] = []
        self.places: dict[int, str] = {}  # Where in the state the value at a position is kept.
        self.arrays: Counter[str] = Counter()
        self.helpers: set[Helper] = set()
        self.integers = IntegerSums(program, language, self.helpers) if language.fixed else None
        self.tables: dict[str, list[list[str]]] = {}
        # Pruning leaves gaps among the slots of the delay lines, so the lines are numbered anew.
        self.line_numbers = {slot: k for k, slot in enumerate(program.line_lengths)}
        names = {v.slot: v.name for v in program.values if v.kind is Kind.PUSH}
        self.line_names = {
            slot: self._unique(names[slot] or f"line{k}") for slot, k in self.line_numbers.items()
        }
        self.pushed: set[int] = set()

    def write(self, value: Value, *, named: bool) -> None:
        self.block = value.block
        if value.note:
            self._comment(value.note)
        if value.kind is Kind.INPUT:
            assert value.port
            text = self.language.element(*value.port)
        elif value.kind is Kind.CONSTANT:
            text = self.language.literal(self.program.stored(value)[0])
        elif value.kind in (Kind.SETTING, Kind.OFFSET, *STORED):
            text = self.places[len(self.texts)] = self._reserve(value)
        elif value.kind is Kind.PUSH:
            self._push(value)
            text = ""  # Nothing reads a push.
        else:
            text = self._expression(value)
            if named:
                text = self._define(self._name(value), text)
        self.texts.append(text)

    def assign(self, target: str, expression: str) -> None:
        self._add(self.language.assign(target, expression))

    def store(self, store: _Store) -> None:
        self.copies[store.new] -= 1
        if self.copies[store.state]:
            name = f"{self.program.values[store.state].name}_old"
            self.texts[store.state] = self._define(name, self.texts[store.state])
        self.assign(self.places[store.state], self.texts[store.new])

    def in_state(self, array: str, index: int | str) -> str:
        return self.language.element(self.language.member(array), index)

    def _add(self, line: str) -> None:
        """A heading is written with the first line that stands under it."""
        if self.block != self.heading:
            before, self.heading = self.heading, self.block
            self.lines += [""] * bool(self.lines)
            headings = self.block or (_NO_BLOCK,)
            new = next((k for k, heading in enumerate(headings) if before[k : k + 1] != (heading,)), -1)
            for heading in headings[new:]:
                title, *equations = heading.split("\n")
                self._comment(f"--- {title} ---")
                for equation in equations:
                    self._comment(equation)
        self.lines.append(line)

    def _comment(self, text: str) -> None:
        for line in textwrap.wrap(
            commented(text), COMMENT_WIDTH, subsequent_indent="    ", break_on_hyphens=False
        ):
            self._add(self.language.comment(line))

    def _define(self, name: str, expression: str) -> str:
        self.temporaries.append(name := self.language.temporary(self._unique(name)))
        self._add(self.language.define(name, expression))
        return name

    def _unique(self, name: str) -> str:
        name = name[:LONGEST_NAME].rstrip("_")
        self.uses[name.lower()] += 1
        return name if (count := self.uses[name.lower()]) == 1 else f"{name}_n{count}"

    def _name(self, value: Value) -> str:
        if value.kind is Kind.TAP and not value.name:
            return f"{self.line_names[value.slot]}_ago{value.numbers[0]}"
        return value.name

    def _reserve(self, value: Value) -> str:
        if value.port is None:
            array, index = value.name, self.arrays[value.name]
        elif value.kind is Kind.SETTING:
            array, index = value.port
        elif value.kind is Kind.OFFSET:
            array, index = rest_array(value.port.vector), value.port.position
        else:
            array, index = OUTPUT_ARRAY, value.port.position
        self.arrays[array] = max(self.arrays[array], index + 1)
        return self.in_state(array, index)

    def _expression(self, value: Value) -> str:
        sources = [self.texts[k] for k in value.sources]
        match value.kind:
            case Kind.SUM:
                return self._sum(value, sources)
            case Kind.LOOKUP:
                return self._lookup(value, *sources)
            case Kind.BLEND:
                return self._blend(*sources, bits=-self.program.values[value.sources[2]].exponent)
            case Kind.SELECT:
                return self.language.select(*sources)
            case Kind.FLOOR:
                return self.language.floor(sources[0], -self.program.values[value.sources[0]].exponent)
            case Kind.TAP:
                age = int(value.numbers[0])
                if value.slot in self.pushed:  # The newest sample is then this step's.
                    age += 1
                return self._sample(value.slot, age, *sources)
            case Kind.CLAMP:
                self.helpers.add(Helper.CLAMP)
                return self.language.clamp(*sources)
            case Kind.MIN:
                self.helpers.add(Helper.MIN)
                return self.language.minimum(*sources)
            case Kind.MAX:
                self.helpers.add(Helper.MAX)
                return self.language.maximum(*sources)
        raise NotImplementedError(f"A value of kind {value.kind.name} exists only in simulation.")

    def _sum(self, value: Value, sources: list[str]) -> str:
        if self.integers:
            return self.integers.sum(len(self.texts), sources)
        language, terms = self.language, list[str]()
        for weight, source in zip(self.program.stored(value), sources, strict=True):
            term = source if abs(weight) == 1 else f"({language.literal(abs(weight))} * {source})"
            if terms:
                terms.append(f"- {term}" if weight < 0 else f"+ {term}")
            else:
                terms.append(f"-{term}" if weight < 0 else term)
        return language.continued(in_lines(terms or [language.literal(0)]))

    def _lookup(self, value: Value, row: str, *sources: str) -> str:
        language = self.language
        rows = [[language.literal(weight) for weight in weights] for weights in self.program.stored(value)]
        known = [name for name, table in self.tables.items() if table == rows]
        # The sums at the ends of a cell share their table, which is named after what they interpolate.
        name = known[0] if known else self._unique(re.sub("(_at|_lo|_hi)*$", "", value.name) + "_table")
        self.tables[name] = rows
        weights = [
            language.table_entry(name, language.index(row, value.slot), k) for k in range(len(sources))
        ]
        if self.integers:
            return self.integers.lookup(len(self.texts), weights, sources)
        first, *more = (f"({weight} * {source})" for weight, source in zip(weights, sources, strict=True))
        return language.continued(in_lines([first, *(f"+ {term}" for term in more)]))

    def _blend(self, first: str, second: str, share: str, *, bits: int) -> str:
        if self.integers:
            return self.integers.blend(first, second, share, bits)
        return f"{first} + ({share} * ({second} - {first}))"

    # A delay line is a ring buffer. Its head is the index of the oldest sample, which the next push replaces.
    # The head moves down, since a core sees for free that an index has passed zero. So the sample that was
    # pushed n steps ago is n places above it.

    def _push(self, value: Value) -> None:
        slot, length = value.slot, self.program.line_lengths[value.slot]
        self.assign(self._sample(slot, length), self.texts[value.sources[0]])
        self.assign(self._head(slot), self._above_head(slot, length - 1))
        self.pushed.add(slot)

    def _sample(self, slot: int, age: int, older: str = "") -> str:
        """`older` is a value of the program that adds to the age."""
        is_oldest = not older and age == self.program.line_lengths[slot]
        index = self._head(slot) if is_oldest else self._above_head(slot, age, older)
        return self.in_state(self.line_names[slot], index)

    def _head(self, slot: int) -> str:
        return self.in_state("head", self.line_numbers[slot])

    def _above_head(self, slot: int, count: int, more: str = "") -> str:
        start = f"{self._head(slot)} + {self.language.index(more)}" if more else self._head(slot)
        self.helpers.add(Helper.WRAP)
        return self.language.wrap(start, count, self.program.line_lengths[slot])
