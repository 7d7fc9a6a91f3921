"""Programs as machine code.

Weights and lags are data, so one compilation serves every plant of the same pattern. No operation is fused
or reordered: a controller rounds exactly as the generated C does.
"""

import functools
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.program import DTYPES, INT_MAX, INT_MIN, STORED, WEIGHTED, Kind, Program, Value
from unbraid.sim.engine.machine import machine_code
from unbraid.sim.engine.runner import BusBlock

_TYPES = {"float32": "float", "float64": "double", "fixed": "i32"}


def compiled(program: Program, inputs: Sequence[int], outputs: Sequence[int], runs: int = 1) -> BusBlock:
    """A block that reads and writes these places of the bus. Settings that get no place stay as they are."""
    writer, (address, keep) = _prepared(program, tuple(inputs), tuple(outputs))
    return BusBlock(address, writer.memory(runs), keep)


@functools.lru_cache(maxsize=16)
def _prepared(
    program: Program, inputs: tuple[int, ...], outputs: tuple[int, ...]
) -> tuple["_Writer", tuple[int, Any]]:
    writer = _Writer(program)
    return writer, machine_code(writer.function(inputs, outputs))


def _literal(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


class _Writer:
    """A block's memory holds 64-bit counters, then its numbers, then its delay lines."""

    def __init__(self, program: Program) -> None:
        self.program, self.type = program, _TYPES[program.precision]
        self.fixed = program.precision == "fixed"
        self.code: list[str] = []
        self.counters: list[Any] = []
        self.numbers: list[Array] = []
        self.count = 0
        self.names: list[str] = []
        self.places: dict[int, str] = {}
        self.rings: dict[int, tuple[str, str, str, str]] = {}

    def function(self, inputs: Sequence[int], outputs: Sequence[int]) -> str:
        program, T, start = self.program, self.type, 0
        given = dict(zip(program.given, inputs, strict=False))
        for line, length in program.line_lengths.items():
            head, size, first = (self._counter(number) for number in (0, length, start))
            ring = self._op(f"getelementptr {T}, ptr %lines, i64 {self._op(f'load i64, ptr {first}')}")
            self.rings[line] = (
                head,
                self._op(f"load i64, ptr {head}"),
                self._op(f"load i64, ptr {size}"),
                ring,
            )
            start += length
        for k, value in enumerate(program.values):
            self.names.append(self._read(value, given[k]) if k in given else self._value(k))
        for state, new in program.updates.items():
            self.code.append(f"store {T} {self.names[new]}, ptr {self.places[state]}")
        for place, head, end, _ in self.rings.values():
            after = self._op(f"add i64 {head}, 1")
            after = self._op(f"select i1 {self._op(f'icmp eq i64 {after}, {end}')}, i64 0, i64 {after}")
            self.code.append(f"store i64 {after}, ptr {place}")
        for k, target in zip(program.outputs, outputs, strict=True):
            self._write(k, target)
        head_lines = [
            "declare double @llvm.copysign.f64(double, double)",
            "declare i32 @llvm.fptosi.sat.i32.f32(float)",
            "declare i32 @llvm.fptosi.sat.i32.f64(double)",
            "define i32 @entry(ptr noalias %memory, ptr noalias %bus) {",
            f"%numbers = getelementptr i64, ptr %memory, i64 {len(self.counters)}",
            f"%lines = getelementptr {T}, ptr %numbers, i64 {self.count}",
        ]
        return "\n".join([*head_lines, *self.code, "ret i32 0", "}"])

    def memory(self, runs: int) -> Array:
        dtype, counters = np.dtype(DTYPES[self.program.precision]), len(self.counters)
        size = (self.count + sum(self.program.line_lengths.values())) * dtype.itemsize
        memory = np.zeros((runs, counters + size // 8 + 1), np.int64)
        for k, counter in enumerate(self.counters):
            memory[:, k] = counter
        numbers, at = memory.view(dtype), counters * 8 // dtype.itemsize
        for part in self.numbers:
            numbers[:, at : at + part.shape[-1]] = part
            at += part.shape[-1]
        return memory

    def _op(self, text: str) -> str:
        self.code.append(f"%v{len(self.code)} = {text}")
        return f"%v{len(self.code) - 1}"

    def _counter(self, number: Any) -> str:
        self.counters.append(number)
        return self._op(f"getelementptr i64, ptr %memory, i64 {len(self.counters) - 1}")

    def _reserve(self, value: Value) -> int:
        stored = self.program.stored(value)
        self.numbers.append(stored.ravel() if value.kind is Kind.LOOKUP else stored)
        self.count += self.numbers[-1].shape[-1]
        return int(self.count - self.numbers[-1].shape[-1])

    def _place(self, position: int | str, first: str = "%numbers") -> str:
        return self._op(f"getelementptr {self.type}, ptr {first}, i64 {position}")

    def _whole(self, value: str) -> str:
        """As a 64-bit index. NaN gives zero, so that a run that has diverged reads no foreign memory."""
        if not self.fixed:
            bits = "f32" if self.type == "float" else "f64"
            value = self._op(f"call i32 @llvm.fptosi.sat.i32.{bits}({self.type} {value})")
        return self._op(f"sext i32 {value} to i64")

    def _value(self, k: int) -> str:
        value, T = self.program.values[k], self.type
        sources = [self.names[source] for source in value.sources]
        if value.kind in WEIGHTED:
            weights = self._place(self._reserve(value))
            if value.kind is Kind.LOOKUP:
                row = self._op(f"add i64 {self._whole(sources.pop(0))}, {value.slot}")
                weights = self._place(self._op(f"mul i64 {row}, {len(sources)}"), weights)
            return (self._integer_sum if self.fixed else self._sum)(value, weights, sources)
        if value.kind is Kind.BLEND:
            return self._blend(*sources, bits=-self.program.values[value.sources[2]].exponent)
        if value.kind is Kind.SELECT:
            test = f"icmp sgt i32 {sources[0]}, 0" if self.fixed else f"fcmp ogt {T} {sources[0]}, 0.0"
            return self._op(f"select i1 {self._op(test)}, {T} {sources[1]}, {T} {sources[2]}")
        if value.kind is Kind.FLOOR:
            if self.fixed:
                return self._op(f"ashr i32 {sources[0]}, {-self.program.values[value.sources[0]].exponent}")
            return self._op(f"sitofp i64 {self._whole(sources[0])} to {T}")
        if value.kind in (Kind.SETTING, Kind.CONSTANT, Kind.OFFSET, *STORED):
            self.places[k] = self._place(self._reserve(value))
            return self._op(f"load {T}, ptr {self.places[k]}")
        if value.kind is Kind.CLAMP:
            return self._clamp(T, *sources)
        if value.kind in (Kind.MIN, Kind.MAX):
            return self._extreme(value.kind, T, *sources)
        if value.kind is Kind.ROUND:
            # Adding 1.5 times 2^52 pushes the fraction out, with no call to a library.
            far = _literal(1.5 * 2**52)
            return self._op(f"fsub double {self._op(f'fadd double {sources[0]}, {far}')}, {far}")
        _, at, length, ring = self.rings[value.slot]
        if value.kind is Kind.PUSH:
            self.code.append(
                f"store {T} {sources[0]}, ptr {self._op(f'getelementptr {T}, ptr {ring}, i64 {at}')}"
            )
            return ""
        lag = self._op(f"load i64, ptr {self._counter(value.numbers[..., 0])}")
        if sources:
            lag = self._op(f"add i64 {lag}, {self._whole(sources[0])}")
        at = self._op(f"sub i64 {at}, {lag}")
        before, wrapped = self._op(f"icmp slt i64 {at}, 0"), self._op(f"add i64 {at}, {length}")
        at = self._op(f"select i1 {before}, i64 {wrapped}, i64 {at}")
        return self._op(f"load {T}, ptr {self._op(f'getelementptr {T}, ptr {ring}, i64 {at}')}")

    def _blend(self, first: str, second: str, share: str, *, bits: int) -> str:
        if not self.fixed:
            way = self._op(f"fmul {self.type} {share}, {self._op(f'fsub {self.type} {second}, {first}')}")
            return self._op(f"fadd {self.type} {first}, {way}")
        first, second, share = map(self._whole, (first, second, share))
        way = self._op(f"mul i64 {share}, {self._op(f'sub i64 {second}, {first}')}")
        total = self._op(f"add i64 {self._op(f'shl i64 {first}, {bits}')}, {way}")
        return self._narrowed(self._op(f"add i64 {total}, {2**bits // 2}"), bits)

    def _sum(self, value: Value, first: str, sources: list[str]) -> str:
        T, total = self.type, ""
        weights = value.numbers.tolist() if value.numbers.ndim == 1 else [0] * len(sources)
        for k, (term, weight) in enumerate(zip(sources, weights, strict=True)):
            if weight == -1:
                term = self._op(f"fneg {T} {term}")
            elif weight != 1:
                term = self._op(f"fmul {T} {self._op(f'load {T}, ptr {self._place(k, first)}')}, {term}")
            total = self._op(f"fadd {T} {total}, {term}") if total else term
        return total or "0.0"

    def _integer_sum(self, value: Value, first: str, sources: list[str]) -> str:
        total = str(2**value.shift // 2)
        for k, source in enumerate(sources):
            factors = self._op(f"load i32, ptr {self._place(k, first)}"), source
            weight, wide = (self._op(f"sext i32 {factor} to i64") for factor in factors)
            total = self._op(f"add i64 {total}, {self._op(f'mul i64 {weight}, {wide}')}")
        return self._narrowed(total, value.shift)

    def _narrowed(self, total: str, shift: int) -> str:
        total = self._clamp("i64", self._op(f"ashr i64 {total}, {shift}"), str(INT_MIN), str(INT_MAX))
        return self._op(f"trunc i64 {total} to i32")

    def _clamp(self, T: str, value: str, low: str, high: str) -> str:
        return self._extreme(Kind.MIN, T, self._extreme(Kind.MAX, T, value, low), high)

    def _extreme(self, kind: Kind, T: str, value: str, bound: str) -> str:
        test = ("icmp s" if T[0] == "i" else "fcmp o") + ("lt" if kind is Kind.MIN else "gt")
        return self._op(f"select i1 {self._op(f'{test} {T} {bound}, {value}')}, {T} {bound}, {T} {value}")

    def _read(self, value: Value, place: int) -> str:
        real = self._op(f"load double, ptr {self._op(f'getelementptr double, ptr %bus, i64 {place}')}")
        if not self.fixed:
            return real if self.type == "double" else self._op(f"fptrunc double {real} to float")
        real = self._op(f"fmul double {real}, {_literal(2.0**-value.exponent)}")
        real = self._op(f"select i1 {self._op(f'fcmp ord double {real}, 0.0')}, double {real}, double 0.0")
        real = self._clamp("double", real, _literal(-INT_MAX), _literal(INT_MAX))
        half = self._op(f"call double @llvm.copysign.f64(double 0.5, double {real})")
        return self._op(f"fptosi double {self._op(f'fadd double {real}, {half}')} to i32")

    def _write(self, k: int, place: int) -> None:
        real = self.names[k]
        if self.fixed:
            scale = _literal(2.0 ** self.program.values[k].exponent)
            real = self._op(f"fmul double {self._op(f'sitofp i32 {real} to double')}, {scale}")
        elif self.type == "float":
            real = self._op(f"fpext float {real} to double")
        self.code.append(
            f"store double {real}, ptr {self._op(f'getelementptr double, ptr %bus, i64 {place}')}"
        )
