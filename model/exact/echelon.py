"""The echelon form of independent rows of long rational numbers, from its residues modulo many primes.

Elimination passes through determinants of tens of thousands of digits. The result has few entries that are
not zero, and those are short. So it is far quicker to guess it from its residues, and to check the guess.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import flint

from unbraid.model.exact.rational import Exact
from unbraid.model.exact.transfer import pivots

# Elimination was measured to be the quicker for up to this many rows.
MAX_ELIMINATED_ROWS = 10
# A fraction is believed if it is this many bits shorter than the modulus, which chance hardly ever brings.
SPARE_BITS = 40
# The modulus grows by this factor in length between two attempts at the fractions.
GROWTH = 1.4


def primes_from(prime: int) -> Iterator[int]:
    """This prime, and then the smaller ones."""
    while True:
        yield prime
        prime = _prime_below(prime)


def guessed_echelon_form(rows: Any, prime: int) -> Any:
    """Of a flint matrix with independent rows. If the caller finds it wrong, another prime will serve."""
    guess = _from_residues(rows, prime) if rows.nrows() > MAX_ELIMINATED_ROWS else None
    return rows.rref()[0] if guess is None else guess


def _from_residues(rows: Any, first: int) -> Any:
    """None if a prime is found to divide a determinant that matters."""
    whole, count = rows.numer_denom()[0], rows.nrows()
    echelon, rank = flint.nmod_mat(whole, first).rref()
    if rank < count:
        return None
    leading = pivots(echelon, rank)
    pending = {divmod(k, rows.ncols()): 0 for k, value in enumerate(echelon.entries()) if int(value)}
    guess, modulus, attempt = flint.fmpq_mat(count, rows.ncols()), 1, 0.0
    for prime in primes_from(first):
        echelon = flint.nmod_mat(whole, prime).rref()[0]
        if any(int(echelon[place]) != 1 for place in enumerate(leading)):
            return None
        inverse = pow(modulus, -1, prime)
        for place, known in pending.items():  # By the Chinese remainder theorem.
            pending[place] = known + modulus * ((int(echelon[place]) - known) * inverse % prime)
        modulus *= prime
        if modulus.bit_length() < attempt:
            continue
        attempt = GROWTH * modulus.bit_length()
        for place in list(pending):
            if (fraction := _fraction(pending[place], modulus)) is None:
                break
            guess[place] = fraction
            del pending[place]
        if not pending:
            break
    return guess


def _fraction(residue: int, modulus: int) -> Exact | None:
    """The short fraction with this residue, by Euclid's algorithm."""
    bound = math.isqrt(modulus >> SPARE_BITS)
    (larger, numerator), (earlier, denominator) = (modulus, residue), (0, 1)
    while numerator > bound:
        quotient, remainder = divmod(larger, numerator)
        larger, numerator = numerator, remainder
        earlier, denominator = denominator, earlier - quotient * denominator
    return flint.fmpq(numerator, denominator) if numerator and abs(denominator) <= bound else None


@cache
def _prime_below(number: int) -> int:
    return next(n for n in itertools.count(number - 1, -1) if flint.fmpz(n).is_prime())
