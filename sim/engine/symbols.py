"""Numbers, arrays and loops that write their instructions, so that machine code reads like Python."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from unbraid.sim.engine.machine import Instructions, literal

LANES = (
    8  # The numbers in a vector. They fill two registers of most processors, so two sums run side by side.
)
WHOLE, REAL, VECTOR = "i64", "double", f"<{LANES} x double>"
_FLAGS = {WHOLE: "i1", REAL: "i1", VECTOR: f"<{LANES} x i1>"}


@dataclass(frozen=True)
class Symbol:
    """A value in the code that is being written. Its operators append instructions."""

    code: Instructions
    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: "Symbol | float") -> "Symbol":
        """A number as a constant of this one's type."""
        if isinstance(other, Symbol):
            return other
        if self.type == VECTOR:
            return vector(self.code, [other] * LANES)
        return replace(self, name=str(other) if self.type == WHOLE else literal(other))

    def __add__(self, other: "Symbol | float") -> "Symbol":
        return self._with(other, "add", "fadd")

    def __sub__(self, other: "Symbol | float") -> "Symbol":
        return self._with(other, "sub", "fsub")

    def __mul__(self, other: "Symbol | float") -> "Symbol":
        return self._with(other, "mul", "fmul")

    def __floordiv__(self, other: "Symbol | int") -> "Symbol":
        return self._with(other, "sdiv", "")

    def __mod__(self, other: "Symbol | int") -> "Symbol":
        return self._with(other, "srem", "")

    def __and__(self, other: "Symbol") -> "Symbol":
        return self._with(other, "and", "and")

    def __invert__(self) -> "Symbol":
        return self._with(replace(self, name="true"), "xor", "xor")

    def __lt__(self, other: "Symbol | float") -> "Symbol":
        return replace(self._with(other, "icmp slt", "fcmp olt"), type=_FLAGS[self.type])

    def __gt__(self, other: "Symbol | float") -> "Symbol":
        return self.like(other) < self

    def equals(self, other: "Symbol | float") -> "Symbol":
        return replace(self._with(other, "icmp eq", "fcmp oeq"), type=_FLAGS[self.type])

    def __abs__(self) -> "Symbol":
        function = "llvm.fabs.f64" if self.type == REAL else f"llvm.fabs.v{LANES}f64"
        return replace(self, name=self.code.call(self.type, function, self.type, self.name))

    def maximum(self, other: "Symbol | float") -> "Symbol":
        return (self > other).choose(self, other)

    def minimum(self, other: "Symbol | float") -> "Symbol":
        return (self < other).choose(self, other)

    def choose(self, chosen: "Symbol", otherwise: "Symbol | float") -> "Symbol":
        """By this result of a comparison."""
        return replace(chosen, name=self.code(f"select {self}, {chosen}, {chosen.like(otherwise)}"))

    def as_real(self) -> "Symbol":
        return Symbol(self.code, REAL, self.code(f"sitofp {self} to double"))

    def in_all_lanes(self) -> "Symbol":
        first = self.code(f"insertelement {VECTOR} poison, {self}, i32 0")
        spread = f"shufflevector {VECTOR} {first}, {VECTOR} poison, <{LANES} x i32> zeroinitializer"
        return Symbol(self.code, VECTOR, self.code(spread))

    def lanes(self) -> list["Symbol"]:
        return [Symbol(self.code, REAL, self.code(f"extractelement {self}, i32 {k}")) for k in range(LANES)]

    def _with(self, other: "Symbol | float", if_whole: str, if_real: str) -> "Symbol":
        operation = if_whole if self.type.startswith("i") else if_real
        return replace(self, name=self.code(f"{operation} {self}, {self.like(other).name}"))


def vector(code: Instructions, numbers: list[float]) -> Symbol:
    return Symbol(code, VECTOR, "<" + ", ".join(f"double {literal(number)}" for number in numbers) + ">")


@dataclass
class Memory:
    """An array at an address."""

    code: Instructions
    address: str
    type: str = REAL

    @classmethod
    def at(cls, address: Symbol, type: str = REAL) -> "Memory":
        return cls(address.code, address.code(f"inttoptr {address} to ptr"), type)

    @classmethod
    def holding(cls, value: Symbol) -> "Memory":
        """A local variable, as an array of one."""
        variable = cls(value.code, value.code.local(value.type), value.type)
        variable.value = value
        return variable

    def __str__(self) -> str:
        return f"ptr {self.address}"

    def __add__(self, index: Symbol | int) -> "Memory":
        position = index if isinstance(index, int) else index.name
        return replace(self, address=self.code.at(self.address, position, self.type))

    def __getitem__(self, index: Symbol | int) -> Symbol:
        return (self + index).value

    def __setitem__(self, index: Symbol | int, value: Symbol) -> None:
        (self + index).value = value

    @property
    def value(self) -> Symbol:
        return Symbol(self.code, self.type, self.code(f"load {self.type}, {self}, align 8"))

    @value.setter
    def value(self, value: Symbol) -> None:
        self.code.add(f"store {value}, {self}, align 8")

    def prefetch(self) -> None:
        """Have the cache make ready to write here. The address need not be valid."""
        self.code.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        self.code.add(f"call void @llvm.prefetch.p0({self}, i32 1, i32 3, i32 1)")

    def vector_at(self, index: Symbol) -> Symbol:
        return replace(self + index, type=VECTOR).value


@contextmanager
def when(flag: Symbol) -> Iterator[None]:
    code, label = flag.code, f"when{len(flag.code.lines)}"
    code.add(f"br {flag}, label %{label}, label %{label}.end", f"{label}:")
    yield
    code.add(f"br label %{label}.end", f"{label}.end:")


@contextmanager
def as_long_as(code: Instructions, test: Callable[[], Symbol]) -> Iterator[None]:
    label = f"while{len(code.lines)}"
    code.add(f"br label %{label}", f"{label}:")
    code.add(f"br {test()}, label %{label}.body, label %{label}.end", f"{label}.body:")
    yield
    code.add(f"br label %{label}", f"{label}.end:")


@contextmanager
def counting(start: Symbol | int, stop: Symbol, by: Symbol | int = 1) -> Iterator[Symbol]:
    """As a `for` over a `range`."""
    counter = Memory.holding(stop.like(start))
    with as_long_as(stop.code, lambda: counter.value < stop):
        yield counter.value
        counter.value += by
