"""Between exact transfer matrices and systems, delays included."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from unbraid.model.errors import InputError
from unbraid.model.exact.entry import Entry
from unbraid.model.exact.rational import X, exact, factors, lcm, multiplicity, precise_roots, to_float
from unbraid.model.exact.transfer import TransferMatrix
from unbraid.model.lti.memory import remembered
from unbraid.model.lti.system import System

# A longer delay of whole samples becomes a delay line, which costs a buffer and no states.
LONGEST_CHAIN = 4
# A pole that is left of the axis by less than this share of the fastest may be on it but for round-off.
ON_AXIS = 1e-9
# Products and powers of a longer delay would overflow.
MAX_DELAY = 10**100


def physical(matrix: TransferMatrix, what: str) -> TransferMatrix:
    """The matrix, if it is proper and causal."""
    for i, j in np.ndindex(matrix.shape):
        entry, place = matrix[i, j], f"{what}, row {i + 1}, column {j + 1}"
        if any(abs(delay) > MAX_DELAY for delay in entry.terms):
            raise InputError(f"{place}: the delay is out of range. Use other units.")
        if entry and entry.delay < 0:
            lead = -to_float(entry.delay)
            raise InputError(
                f"{place}: exp({lead:g}*s) has a positive exponent, so the output would move before the "
                f"input. A delay is written exp(-{lead:g}*s)."
            )
        if entry and (excess := -entry.relative_degree) > 0:
            remedy = f"Divide it by z^{excess}" if matrix.dt else "Add the missing lag, as in 1/(0.1*s+1)"
            raise InputError(
                f"{place}: the entry is improper: its numerator's degree exceeds its denominator's by "
                f"{excess}. {remedy}, or check the parentheses."
            )
    return matrix


@remembered
def realize(matrix: TransferMatrix) -> System:
    """State space for proper, causal entries. Entries share a pole wherever they exactly can."""
    best = System.with_input_delays(_with_delay_lines(matrix) if matrix.dt else matrix)
    # A hidden copy of a pole that does not decay could never be stabilised, so try the delays elsewhere.
    if len(best.delays) and not matrix.dt and (lasting := _lasting_poles(best)):
        lead = [min((entry.delay for entry in row if entry), default=0) for row in matrix.rows]
        early = TransferMatrix.diagonal([Entry.delayed_by(-time) for time in lead]) @ matrix
        others = [
            System.with_input_delays(matrix.T).T,
            _by_rows_and_columns(matrix),
            System.delay([to_float(exact(time)) for time in lead]) * System.with_input_delays(early),
        ]
        if _lasting_poles(other := min(others, key=_lasting_poles)) < lasting:
            best = other
    best.exact = matrix
    return best


def _with_delay_lines(matrix: TransferMatrix) -> TransferMatrix:
    """Long powers of 1/z as delays, not states. Only for a stable matrix, where no pole has to be shared."""
    poles = [
        root for factor, _ in factors(lcm(e.den for e in matrix.entries())) for root in precise_roots(factor)
    ]
    if any(real**2 + imaginary**2 >= 1 for real, imaginary in poles):
        return matrix

    def parted(entry: Entry) -> Entry:
        samples = min(multiplicity(X, entry.den), entry.relative_degree) if entry else 0
        if samples <= LONGEST_CHAIN:
            return entry
        return entry * Entry.of(X**samples) * Entry.delayed_by(samples * exact(matrix.dt))

    return matrix.map(parted)


def _by_rows_and_columns(matrix: TransferMatrix) -> System:
    """Entries with different delays can share a pole along a row, or along a column.

    For each pole that does not decay, the fewest rows and columns that cover it are used (König).
    """
    in_column = np.zeros(matrix.shape, bool)
    for factor, _ in factors(lcm(entry.den for entry in matrix.entries())):
        if any(real >= 0 for real, _ in precise_roots(factor)):
            has = np.array([[(entry.den % factor).is_zero() for entry in row] for row in matrix.rows])
            matched = maximum_bipartite_matching(csr_array(has), perm_type="column")
            loose = matched < 0  # Rows that alternating paths reach from an unmatched row.
            for _ in matrix.rows:
                loose |= np.isin(matched, np.flatnonzero(has[loose].any(axis=0)))
            in_column |= has & loose[:, None]
    rows = [
        [e * int(flag) for e, flag in zip(*pair, strict=True)]
        for pair in zip(matrix.rows, in_column, strict=True)
    ]
    columns = TransferMatrix(rows, matrix.dt)
    return System.with_input_delays(matrix - columns) + System.with_input_delays(columns.T).T


def _lasting_poles(system: System) -> int:
    poles = np.linalg.eigvals(system.A)
    return int((poles.real > -ON_AXIS * np.abs(poles).max(initial=0)).sum())
