"""Loops with a continuous controller, as programs.

All that lies between the delays is stepped by its matrix exponential, so stiffness and direct feedthrough
cost nothing. The states are driven by each signal's mean over the step, which a delay shifts without losing
any of its area: the error is of second order, jumps included. Two more chains carry the values just after and
just before each step, for the outputs.
"""

import math

import numpy as np
import scipy.linalg as la

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import matrices
from unbraid.model.lti.delays import split_samples
from unbraid.model.lti.diagram import delayed_copies, diagram
from unbraid.model.lti.matrices import Array, block_diag
from unbraid.model.lti.system import System
from unbraid.model.program import Builder, Kind, Program
from unbraid.model.section import Section

SIDES = ("after", "mean", "before")
# Gauss-Seidel sweeps converge if the coupling's spectral radius is under one, but too slowly above this.
MAX_CONTRACTION = 0.9
SWEEP_DIGITS = 12  # They go on until the error has fallen by this many digits, nearly to round-off.


def loop_program(
    process: System, controller: System, step: float, noisy: bool, limits: Array, rest: tuple[Array, Array]
) -> Program:
    """From the signals [r; d; noise] on each of the three sides, to [y; u]. The controller may take d too."""
    y0, u0 = rest
    p, m = len(y0), len(u0)
    limited, is_told = bool(np.isfinite(limits).any()), controller.shape[1] > process.shape[0]
    widths = {
        "r": p,
        "d": process.shape[1] - m,
        "noise": process.shape[0] - p if noisy else 0,
        "applied": m if limited else 0,
    }
    blocks = {
        f"y:{p} z": (process, "applied, d" if limited else "u, d"),
        "u": (controller, ", ".join(["r", "z + noise" if noisy else "z", *["d"] * is_told])),
    }
    whole = _three_sided(diagram(widths, blocks, "y, u"), step)
    wide = sum(widths.values())
    given = wide - widths["applied"]
    columns = np.arange(3 * wide).reshape(3, wide)
    rows = np.arange(3 * (p + m)).reshape(3, p + m)
    order = np.r_[columns[:, :given].ravel(), columns[:, given:].ravel()]
    whole = whole.mapped(
        np.eye(rows.size)[np.r_[rows[0, :p], rows[:, p:].ravel()]], np.eye(3 * wide)[:, order]
    )
    direct = np.zeros(whole.shape)
    direct[p:, 3 * given :] = whole.D[p : p + 3 * m, 3 * given : whole.shape[1]]
    builder = Builder()
    section = Section(builder, [whole - direct])
    signals = builder.inputs("given", 3 * given)
    section.give(builder.shifted("r", signals[:p], -y0) + signals[p:])
    u = section.outputs(range(p, p + (3 * m if limited else m)))
    if limited:
        u = applied_inputs(builder, u, direct[p:, 3 * given :], limits - np.outer([1, 1, 0], u0), step)
        section.give(u, 3 * given)
    outputs = builder.shifted("out", section.outputs(range(p)) + u[:m], np.r_[y0, u0])
    section.advance()
    return builder.program(outputs)


def _three_sided(system: System, step: float) -> System:
    """Inputs and outputs stand three times, in the order of SIDES."""
    (A, B, C, D), (p, m), n, count = system.matrices, system.shape, system.order, len(system.delays)
    series = np.eye(3 * n, k=n)
    series[:n, :n] = A * step
    blocks = np.split((la.expm(series) if n else series)[:n], 3, axis=1)
    moved, first, second = (M * matrices.reach(A) for M in blocks)
    core = System(
        moved,
        np.hstack([0 * B, first @ B * step, 0 * B]),
        np.vstack([C, C @ first, C]),
        block_diag(D, D + C @ second @ B * step, D),
        dt=step,
    )
    if not count:
        return core
    taps, mixes = [], []
    for side in range(3):
        for k, (whole, part) in enumerate(zip(*split_samples(system.delays / step), strict=True)):
            # Between two steps, a signal runs from just after the first to just before the second.
            newer, older = (2, 0) if part and side != 1 else (side, side)
            taps += [(newer * count + k, whole * step), (older * count + k, (whole + 1) * step)]
            mixes.append(np.array([[1 - part, part]]))
    lines = (block_diag(*mixes) * delayed_copies(taps, 3 * count, step)).pruned()
    rows, columns = (
        np.argsort(np.tile(np.arange(size + count) >= size, 3), kind="stable") for size in (p, m)
    )
    core = core.mapped(np.eye(len(rows))[rows], np.eye(len(columns))[:, columns])
    parts = {f"out:{3 * p} sent": (core, "given, late"), "late": (lines, "sent")}
    return diagram({"given": 3 * m}, parts, "out")


def applied_inputs(
    builder: Builder, asked: list[int], direct: Array, limits: Array, step: float
) -> list[int]:
    """Solve applied = limited(asked + direct applied), by Gauss-Seidel sweeps. `direct` may be by run."""
    m, own = limits.shape[1], 1 - np.diagonal(direct, axis1=-2, axis2=-1)
    cross = direct * (1 - np.eye(3 * m))
    if (own <= 0).any() or (
        ratio := float(matrices.spectral_radius(np.abs(cross) / own[..., None]).max())
    ) > MAX_CONTRACTION:
        raise UnsupportedError(
            "The limits lie in an instantaneous loop with strong coupling, "
            "which may have no single solution. "
            "Give the controller a sample time, or the scenario a shorter step or a computation_delay."
        )
    sweeps = 1
    if cross.any():
        digits_per_sweep = -math.log10(max(ratio, 10.0**-SWEEP_DIGITS))
        sweeps = m + math.ceil(SWEEP_DIGITS / digits_per_sweep)
    previous = [builder.number(Kind.STATE, f"mean{k}") for k in range(m)]
    bounds = [
        builder.bounds(k, previous[k], low, high, rate * step * share)
        for share in (0.5, 1, 0.5)
        for k, (low, high, rate) in enumerate(limits.T)
    ]
    applied, weights = previous * 3, np.insert(cross, 0, 1, axis=-1) / own[..., None]
    for _ in range(sweeps):
        for k in range(3 * m):
            wanted = builder.sum("wanted", [asked[k], *applied], weights[..., k, :])
            applied[k] = builder.clamp("applied", wanted, *bounds[k])
    builder.updates |= dict(zip(previous, applied[m : 2 * m], strict=True))
    return applied
