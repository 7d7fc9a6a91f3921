"""Programs as machine code.

Weights and lags are data, so one compilation serves every plant of the same pattern. No operation is fused
or reordered: a controller rounds exactly as the generated C does.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.model.program import DTYPES, INT_MAX, INT_MIN, STORED, WEIGHTED, Kind, Program, Value
from unbraid.sim.engine.machine import Instructions, literal
from unbraid.sim.engine.runner import BusBlock

_TYPES = {"float32": "float", "float64": "double", "fixed": "i32"}


def compiled(program: Program, inputs: Sequence[int], outputs: Sequence[int], runs: int = 1) -> BusBlock:
    """A block that reads and writes these places of the bus. Settings that get no place stay as they are."""
    written = _written(program, tuple(inputs), tuple(outputs))
    memory = np.empty((runs, written.memory.shape[1]), np.int64)
    memory[:] = written.memory
    lines: Array = np.zeros((runs, written.line_samples), DTYPES[program.precision])
    return BusBlock(memory=memory, text=written.text, lines=lines)


class _Writer:
    """A block's memory holds 64-bit counters, and then its numbers. The first counter is of its steps.

    Each delay line is a ring whose length is a power of two, so a mask finds any place in it.
    """

    def __init__(self, program: Program, inputs: Sequence[int], outputs: Sequence[int]) -> None:
        self.program, self.type = program, _TYPES[program.precision]
        self.fixed = program.precision == "fixed"
        self.code = Instructions()
        self.counters: list[Any] = []
        self.numbers: list[Array] = []
        self.count = self.line_samples = 0
        self.names: list[str] = []
        self.places: dict[int, str] = {}
        self.now = self._counter(0)
        self.rings = {line: self._ring(length) for line, length in program.line_lengths.items()}
        self.text = self._function(inputs, outputs)
        self.memory = self._memory()

    def _function(self, inputs: Sequence[int], outputs: Sequence[int]) -> str:
        program, code = self.program, self.code
        given = dict(zip(program.given, inputs, strict=False))
        for k, value in enumerate(program.values):
            self.names.append(self._read(value, given[k]) if k in given else self._value(k))
        for state, new in program.updates.items():
            code.add(f"store {self.type} {self.names[new]}, ptr {self.places[state]}")
        code.store(code(f"add i64 {self.now}, 1"), "%memory", 0, "i64")
        for k, target in zip(program.outputs, outputs, strict=True):
            self._write(k, target)
        code.add("ret i32 0")
        code.lines.insert(0, f"%numbers = getelementptr i64, ptr %memory, i64 {len(self.counters)}")
        return code.function("i32 @entry(ptr %memory, ptr %bus, ptr %lines) alwaysinline")

    def _memory(self) -> Array:
        """As it is at the start: one row, or one for each program of a batch."""
        dtype, counters = np.dtype(DTYPES[self.program.precision]), len(self.counters)
        runs = np.broadcast_shapes(
            (1,),
            *{np.shape(counter) for counter in self.counters},
            *{part.shape[:-1] for part in self.numbers},
        )
        memory = np.zeros((*runs, counters + self.count * dtype.itemsize // 8 + 1), np.int64)
        for k, counter in enumerate(self.counters):
            memory[:, k] = counter
        numbers, at = memory.view(dtype), counters * 8 // dtype.itemsize
        for part in self.numbers:
            numbers[:, at : at + part.shape[-1]] = part
            at += part.shape[-1]
        return memory

    def _counter(self, number: Any) -> str:
        self.counters.append(number)
        return self.code.load("%memory", len(self.counters) - 1, "i64")

    def _ring(self, length: int) -> tuple[str, str]:
        """Its address, and its mask."""
        first, size = self.line_samples, 1 << max(length - 1, 0).bit_length()
        self.line_samples += size
        return self.code.at("%lines", self._counter(first), self.type), self._counter(size - 1)

    def _reserve(self, value: Value) -> int:
        stored = self.program.stored(value)
        self.numbers.append(stored.reshape(*stored.shape[:-2], -1) if value.kind is Kind.LOOKUP else stored)
        self.count += self.numbers[-1].shape[-1]
        return int(self.count - self.numbers[-1].shape[-1])

    def _whole(self, value: str) -> str:
        """As a 64-bit index. NaN gives zero, so that a run that has diverged reads no foreign table."""
        if not self.fixed:
            bits = "f32" if self.type == "float" else "f64"
            value = self.code.call("i32", f"llvm.fptosi.sat.i32.{bits}", self.type, value)
        return self.code(f"sext i32 {value} to i64")

    def _value(self, k: int) -> str:
        value, T = self.program.values[k], self.type
        sources = [self.names[source] for source in value.sources]
        if value.kind in WEIGHTED:
            weights = self.code.at("%numbers", self._reserve(value), T)
            if value.kind is Kind.LOOKUP:
                row = self.code(f"add i64 {self._whole(sources.pop(0))}, {value.slot}")
                weights = self.code.at(weights, self.code(f"mul i64 {row}, {len(sources)}"), T)
            return (self._integer_sum if self.fixed else self._sum)(value, weights, sources)
        if value.kind is Kind.BLEND:
            return self._blend(*sources, bits=-self.program.values[value.sources[2]].exponent)
        if value.kind is Kind.SELECT:
            test = f"icmp sgt i32 {sources[0]}, 0" if self.fixed else f"fcmp ogt {T} {sources[0]}, 0.0"
            return self.code(f"select i1 {self.code(test)}, {T} {sources[1]}, {T} {sources[2]}")
        if value.kind is Kind.FLOOR:
            if self.fixed:
                return self.code(f"ashr i32 {sources[0]}, {-self.program.values[value.sources[0]].exponent}")
            return self.code(f"sitofp i64 {self._whole(sources[0])} to {T}")
        if value.kind in (Kind.SETTING, Kind.CONSTANT, Kind.OFFSET, *STORED):
            self.places[k] = self.code.at("%numbers", self._reserve(value), T)
            return self.code(f"load {T}, ptr {self.places[k]}")
        if value.kind is Kind.CLAMP:
            return self._clamp(T, *sources)
        if value.kind in (Kind.MIN, Kind.MAX):
            return self._extreme(value.kind, T, *sources)
        if value.kind is Kind.ROUND:
            # Adding 1.5 times 2^52 pushes the fraction out, with no call to a library.
            far = literal(1.5 * 2**52)
            return self.code(f"fsub double {self.code(f'fadd double {sources[0]}, {far}')}, {far}")
        ring, mask = self.rings[value.slot]
        if value.kind is Kind.PUSH:
            self.code.store(sources[0], ring, self.code(f"and i64 {self.now}, {mask}"), T)
            return ""
        lag = self._counter(value.numbers[..., 0])
        if sources:
            lag = self.code(f"add i64 {lag}, {self._whole(sources[0])}")
        return self.code.load(
            ring, self.code(f"and i64 {self.code(f'sub i64 {self.now}, {lag}')}, {mask}"), T
        )

    def _blend(self, first: str, second: str, share: str, *, bits: int) -> str:
        if not self.fixed:
            way = self.code(f"fmul {self.type} {share}, {self.code(f'fsub {self.type} {second}, {first}')}")
            return self.code(f"fadd {self.type} {first}, {way}")
        first, second, share = map(self._whole, (first, second, share))
        way = self.code(f"mul i64 {share}, {self.code(f'sub i64 {second}, {first}')}")
        total = self.code(f"add i64 {self.code(f'shl i64 {first}, {bits}')}, {way}")
        return self._narrowed(self.code(f"add i64 {total}, {2**bits // 2}"), bits)

    def _sum(self, value: Value, first: str, sources: list[str]) -> str:
        T, total = self.type, ""
        weights = value.numbers.tolist() if value.numbers.ndim == 1 else [0] * len(sources)
        for k, (term, weight) in enumerate(zip(sources, weights, strict=True)):
            if weight == -1:
                term = self.code(f"fneg {T} {term}")
            elif weight != 1:
                term = self.code(f"fmul {T} {self.code.load(first, k, T)}, {term}")
            total = self.code(f"fadd {T} {total}, {term}") if total else term
        return total or "0.0"

    def _integer_sum(self, value: Value, first: str, sources: list[str]) -> str:
        total = str(2**value.shift // 2)
        for k, source in enumerate(sources):
            factors = self.code.load(first, k, "i32"), source
            weight, wide = (self.code(f"sext i32 {factor} to i64") for factor in factors)
            total = self.code(f"add i64 {total}, {self.code(f'mul i64 {weight}, {wide}')}")
        return self._narrowed(total, value.shift)

    def _narrowed(self, total: str, shift: int) -> str:
        total = self._clamp("i64", self.code(f"ashr i64 {total}, {shift}"), str(INT_MIN), str(INT_MAX))
        return self.code(f"trunc i64 {total} to i32")

    def _clamp(self, T: str, value: str, low: str, high: str) -> str:
        return self._extreme(Kind.MIN, T, self._extreme(Kind.MAX, T, value, low), high)

    def _extreme(self, kind: Kind, T: str, value: str, bound: str) -> str:
        test = ("icmp s" if T[0] == "i" else "fcmp o") + ("lt" if kind is Kind.MIN else "gt")
        return self.code(f"select i1 {self.code(f'{test} {T} {bound}, {value}')}, {T} {bound}, {T} {value}")

    def _read(self, value: Value, place: int) -> str:
        real = self.code.load("%bus", place)
        if not self.fixed:
            return real if self.type == "double" else self.code(f"fptrunc double {real} to float")
        real = self.code(f"fmul double {real}, {literal(2.0**-value.exponent)}")
        real = self.code(f"select i1 {self.code(f'fcmp ord double {real}, 0.0')}, double {real}, double 0.0")
        real = self._clamp("double", real, literal(-INT_MAX), literal(INT_MAX))
        half = self.code.call("double", "llvm.copysign.f64", "double", "0.5", real)
        return self.code(f"fptosi double {self.code(f'fadd double {real}, {half}')} to i32")

    def _write(self, k: int, place: int) -> None:
        real = self.names[k]
        if self.fixed:
            scale = literal(2.0 ** self.program.values[k].exponent)
            real = self.code(f"fmul double {self.code(f'sitofp i32 {real} to double')}, {scale}")
        elif self.type == "float":
            real = self.code(f"fpext float {real} to double")
        self.code.store(real, "%bus", place)


_written = functools.lru_cache(maxsize=16)(_Writer)
