"""The sums of a fixed-point program, each in the cheapest form that gives the same integer.

That integer is the exact sum over 2^shift, rounded half up, and kept within 32 bits.
"""

from collections.abc import Sequence

from unbraid.codegen.backends.backend import Backend, Helper, in_lines
from unbraid.codegen.lowering.overflow import Intervals, sum_interval
from unbraid.model.program import INT_MAX, Program

# After this shift the result is the upper word of the sum, which costs nothing to take.
WORD_BITS = 32


class IntegerSums:
    """Adds the helpers that its expressions call to `helpers`."""

    def __init__(self, program: Program, language: Backend, helpers: set[Helper]) -> None:
        self.program, self.language, self.helpers = program, language, helpers
        self.intervals = Intervals(program)

    def sum(self, position: int, sources: Sequence[str]) -> str:
        value = self.program.values[position]
        weights, shift = self.program.stored(value).tolist(), value.shift
        if position in self.intervals.safe:
            return self._fitting(weights, sources, shift)
        # A term that needs no rounding is added last, in 32 bits, if the others cannot overflow without it.
        held = [self.intervals.held[source] for source in value.sources]
        for k in (k for k, weight in enumerate(weights) if weight == 2**shift):
            others = [j for j in range(len(weights)) if j != k]
            for sign in (1, -1):
                rest = [sign * weights[j] for j in others]
                # Rounding half up does not commute with a change of sign.
                if (sign > 0 or not shift) and sum_interval(rest, [held[j] for j in others], shift).fits:
                    addend = self._fitting(rest, [sources[j] for j in others], shift)
                    self.helpers.add(Helper.ADD if sign > 0 else Helper.SUBTRACT)
                    return (self.language.add if sign > 0 else self.language.subtract)(sources[k], addend)
        return self._narrowed(self._terms(weights, sources), shift, safe=False)

    def lookup(self, position: int, weights: Sequence[str], sources: Sequence[str]) -> str:
        self.helpers.add(Helper.PRODUCT)
        first, *more = map(self.language.product, weights, sources)
        terms, shift = [first, *(f"+ {term}" for term in more)], self.program.values[position].shift
        return self._narrowed(terms, shift, safe=position in self.intervals.safe)

    def blend(self, first: str, second: str, share: str, bits: int) -> str:
        language = self.language
        self.helpers.add(Helper.PRODUCT)
        terms = [*self._terms([2**bits], [first]), f"+ {language.product(share, second)}"]
        return self._narrowed([*terms, f"- {language.product(share, first)}"], bits, safe=False)

    def _fitting(self, weights: Sequence[int], sources: Sequence[str], shift: int) -> str:
        if list(weights) == [2**shift]:
            return sources[0]
        if not any(weights):
            return self.language.literal(0)
        more = WORD_BITS - shift
        if shift and more > 0 and sum(map(abs, weights)) << more <= INT_MAX:
            weights, shift = [weight << more for weight in weights], WORD_BITS
        return self._narrowed(self._terms(weights, sources), shift, safe=True)

    def _terms(self, weights: Sequence[int], sources: Sequence[str]) -> list[str]:
        language, terms = self.language, list[str]()
        for weight, source in zip(weights, sources, strict=True):
            if abs(weight).bit_count() > 1:  # With its sign, so that a core can multiply and add at once.
                self.helpers.add(Helper.PRODUCT)
                terms.append("+ " * bool(terms) + language.product(language.literal(weight), source))
                continue
            term = language.widen(source)
            if abs(weight) != 1:
                term = f"({language.literal(abs(weight))} * {term})"
            terms.append(("- " if weight < 0 else "+ ") + term if terms else "-" * (weight < 0) + term)
        return terms

    def _narrowed(self, terms: Sequence[str], shift: int, *, safe: bool) -> str:
        lines = in_lines(terms)
        if safe:
            self.helpers |= {Helper.ROUND} if shift else set()
            return self.language.fitting(lines, shift)
        self.helpers.add(Helper.SCALE if shift else Helper.SATURATE)
        return self.language.scale(lines, shift) if shift else self.language.saturate(lines)
