"""Systems at the points of a grid, brought to one structure and one meaning of their states.

Matrices can only be interpolated if each state and each delay line stands for the same thing at neighbouring
points. So each system takes the coordinates in which its states answer the inputs most nearly as its
neighbour's do. Where no coordinates serve, as when the order changes, a new zone begins. The zones run side
by side, and it is their outputs that are blended.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add

import numpy as np
import scipy.linalg as la
from scipy.optimize import linear_sum_assignment

from unbraid.model.errors import UnsupportedError
from unbraid.model.lti import loop
from unbraid.model.lti.matrices import TINY, Array, block_diag, equilibrate, rest_point
from unbraid.model.lti.memory import remembered
from unbraid.model.lti.stability import is_stable, rates
from unbraid.model.lti.system import System
from unbraid.model.schedule.grid import Grid, Point

# Responses are compared along this direction of s, where neither a resonance nor a real pole dominates them.
DIRECTION = np.exp(0.25j * np.pi)
COMPARED_POINTS = 40
BEYOND_SPEEDS = 5.0  # They reach this factor beyond the systems' own speeds.
# Two systems are in line if the mean of their matrices is this near to the mean of their responses, as a
# share of the distance between those. A state with the wrong sign misses by about the whole distance.
IN_LINE = 0.3
# A change of coordinates that mixes the states fills the matrices, so it must more than halve that miss, and
# gain this share of the distance.
WORTH_MIXING = 0.03
ROUND_OFF = 1e-7  # Of a response of size one.
MAX_CONDITION = 1e4  # A change of coordinates that is worse conditioned costs float32 too many digits.


def mixed(systems: Sequence[System], weights: Array) -> System:
    """The weighted mean of the matrices and the delays of systems that are in line."""
    used = np.flatnonzero(weights).tolist()
    first = systems[used[0]]
    if len(used) == 1:
        return first

    def mean(parts: list[Array]) -> Array:
        """What is the same at all points stays exactly that."""
        changes = np.subtract(parts, parts[0]).reshape(len(parts), parts[0].size)
        return np.asarray(parts[0] + np.dot(weights[None, used], changes).reshape(parts[0].shape))

    A, B, C, D = (mean([systems[k].matrices[part] for k in used]) for part in range(4))
    delays = mean([systems[k].delays for k in used])
    return System(A, B, C, D, delays=delays, dt=first.dt, inputs=first.inputs, outputs=first.outputs)


def filters_in_line(
    grid: Grid, systems: Sequence[System], start: Point, *, exactly: bool = False
) -> list[System]:
    """For stable parts of a controller. At rest, their states keep their values when the parameters move.

    They do so as nearly as they can, or else `exactly`. Then a gain at rest that all points share holds
    between them too.
    """
    return _in_line(grid, systems, start, at_rest=True, exactly=exactly)


@remembered
def plants_in_line(grid: Grid, systems: Sequence[System], start: Point) -> list[System]:
    """The states of a plant keep their effect on the outputs, so that no output jumps with a parameter."""
    turned = _in_line(grid, [system.T for system in systems], start, at_rest=False)
    return [system.T.named(systems[0].inputs, systems[0].outputs) for system in turned]


def have_one_form(systems: Sequence[System]) -> bool:
    return len({(system.order, len(system.delays)) for system in systems}) == 1


def _in_line(
    grid: Grid, systems: Sequence[System], start: Point, *, at_rest: bool, exactly: bool = False
) -> list[System]:
    zones: list[dict[int, System]] = []
    for k, earlier in grid.outward(start):
        for zone in zones:
            others = [zone[other] for other in earlier if other in zone]
            if others and (found := _like(others, systems[k], at_rest, exactly)):
                zone[k] = found
                break
        else:
            zones.append({k: systems[k]})
    if len(zones) == 1:
        return [zones[0][k] for k in range(len(systems))]
    if not all(map(is_stable, systems)):
        raise UnsupportedError(
            f"A model that is not stable changes its form near {grid.words(grid.points[min(zones[1])])}, so "
            "it cannot be interpolated there. Give it in state space, with the same states at all points."
        )
    return [reduce(add, (_share_of(zone, grid, k) for zone in zones)) for k in range(len(systems))]


def _nearest(zone: dict[int, System], grid: Grid, k: int) -> System:
    return zone[min(zone, key=lambda other: grid.distance(grid.points[other], grid.points[k]))]


def _share_of(zone: dict[int, System], grid: Grid, k: int) -> System:
    """Outside its zone, a system runs on as at the zone's edge, and has no effect."""
    if k in zone:
        return zone[k]
    edge = _nearest(zone, grid, k)
    return edge.mapped(np.zeros((edge.shape[0],) * 2), np.eye(edge.shape[1]))


def _like(neighbours: list[System], system: System, at_rest: bool, exactly: bool) -> System | None:
    """The system in line with its neighbours, or None."""
    model = neighbours[0]
    if not have_one_form([model, system]):
        return None
    points = _compared_at(model, system, near_rest=at_rest)
    system = _with_lines_like(model, system, points, at_rest)
    candidates = [
        one
        for one in _with_states_like(model, system, points, at_rest)
        if not exactly or _rests_like(model, one)
    ]
    if not candidates:
        return None
    misses = [
        max(_miss(other, one, _compared_at(other, one, near_rest=at_rest)) for other in neighbours)
        for one in candidates
    ]
    k = 0 if misses[0] <= 2 * misses[-1] + WORTH_MIXING else -1
    halfway = mixed([model, candidates[k]], np.full(2, 0.5))
    return candidates[k] if misses[k] <= IN_LINE and (not at_rest or is_stable(halfway)) else None


def _compared_at(first: System, second: System, *, near_rest: bool) -> Array:
    """Without `near_rest`, they stay clear of a pole that moves far for its size, as at a change of sign."""
    speeds, dt = loop.speeds(first, second), first.dt
    if not near_rest:
        poles = [np.sort_complex(rates(one.resolvent.poles, dt)) for one in (first, second)]
        moves = np.abs(poles[0] - poles[1])
        speeds = speeds.clip(
            min=BEYOND_SPEEDS**2 * moves[moves > np.abs(poles).min(axis=0) / 2].max(initial=0)
        )
    ends = np.array([speeds.min(), BEYOND_SPEEDS * speeds.max()]).clip(max=np.pi / dt if dt else np.inf)
    s = DIRECTION * np.geomspace(ends[0] / BEYOND_SPEEDS, ends[1], COMPARED_POINTS)
    return np.asarray(np.exp(s * dt) if dt else s)


def _miss(first: System, second: System, points: Array) -> float:
    """As `IN_LINE` measures it. The delays are made the same, since they are interpolated by themselves."""
    halfway = mixed([first, second], np.full(2, 0.5))
    a, b = (System(*one.matrices, delays=halfway.delays, dt=one.dt)(points) for one in (first, second))
    rows, columns = equilibrate(np.abs([a, b]).max(axis=(0, 1)))
    miss, distance = (
        float(np.linalg.norm(rows[:, None] * gap * columns)) for gap in (halfway(points) - (a + b) / 2, a - b)
    )
    return max(miss - ROUND_OFF, 0) / max(distance, ROUND_OFF)


def _rests_like(first: System, second: System) -> bool:
    """Whether their states and delay lines hold the same values at rest, each for its own size in motion."""
    inner = _inner(first), _inner(second)
    a, b = (one(rest_point(one.dt)).real for one in inner)
    sizes = np.abs(inner[0](_compared_at(first, second, near_rest=True))).max(axis=0, initial=0) + np.abs(a)
    columns = equilibrate(sizes)[1] if sizes.size else 1
    return bool(
        (np.abs(a - b) * columns <= ROUND_OFF * (sizes * columns).max(axis=1, keepdims=True, initial=0)).all()
    )


def _inner(system: System) -> System:
    """From the inputs to [the states; what is sent into the delay lines]."""
    (p, _), n = system.shape, system.order
    C = np.vstack([np.eye(n), system.C[p:], system.C[p:]])
    D = np.vstack([np.zeros((n, system.D.shape[1])), system.D[p:], system.D[p:]])
    return System(system.A, system.B, C, D, delays=system.delays, dt=system.dt)


def _as_rows(responses: Array) -> Array:
    """A real row for each output, from responses by point, output and input."""
    flat = responses.transpose(1, 0, 2).reshape(responses.shape[1], -1)
    return np.hstack([flat.real, flat.imag])


def _likeness(first: Array, second: Array) -> Array:
    """The size of the correlation of each row of the first with each of the second."""
    units = [rows / la.norm(rows, axis=1, keepdims=True).clip(min=TINY) for rows in (first, second)]
    return np.asarray(np.abs(units[0] @ units[1].T))


def _scales(wanted: Array, rows: Array, wanted_first: Array, first: Array) -> Array:
    """The factor that makes each row like the wanted one: in its first part, unless that is zero."""
    sizes = [la.norm(part, axis=1).clip(min=TINY) for part in (wanted, rows, wanted_first, first)]
    by_size = np.where((wanted * rows).sum(axis=1) < 0, -1, 1) * sizes[0] / sizes[1]
    by_first = np.where((wanted_first * first).sum(axis=1) < 0, -1, 1) * sizes[2] / sizes[3]
    # The two disagree where a first part passes through zero.
    usable = (sizes[3] > ROUND_OFF * sizes[1]) & (np.abs(np.log(np.abs(by_first / by_size))) < 1)
    return np.asarray(np.where(usable & (by_first * by_size > 0), by_first, by_size))


def _with_lines_like(model: System, system: System, points: Array, at_rest: bool) -> System:
    """The delay lines in the model's order, and in a controller scaled to carry what the model's do."""
    (p, m), count = system.shape, len(system.delays)
    if not count:
        return system
    ports = [System(*one.matrices, dt=one.dt)(points) for one in (model, system)]
    # A line is known by what drives it and by what it drives, apart from the other lines.
    sent, effects = (
        [_as_rows(part) for part in parts]
        for parts in ([H[:, p:, :m] for H in ports], [H[:, :p, m:].mT for H in ports])
    )
    gaps = np.abs(np.log(model.delays[:, None] / system.delays))
    order = linear_sum_assignment(WORTH_MIXING * gaps - _likeness(*sent) - _likeness(*effects))[1]
    scale = _line_scales(model, system, order, points) if at_rest else np.ones(count)
    left = block_diag(np.eye(p), scale[:, None] * np.eye(count)[order])
    right = block_diag(np.eye(m), np.eye(count)[:, order] / scale)
    A, B, C, D = system.matrices
    return System(A, B @ right, left @ C, left @ D @ right, delays=system.delays[order], dt=system.dt)


def _line_scales(model: System, system: System, order: Array, points: Array) -> Array:
    """They are compared with the same delays, since a shift in time is no difference of scale."""
    delays, n = np.empty(len(order)), system.order
    delays[order] = model.delays
    inner = _inner(model), _inner(System(*system.matrices, delays=delays, dt=system.dt))
    wanted, carried = (_as_rows(one(points)[:, n:]) for one in inner)
    rests = [one(rest_point(one.dt)).real[n:] for one in inner]
    return _scales(wanted, carried[order], rests[0], rests[1][order])


def _with_states_like(model: System, system: System, points: Array, at_rest: bool) -> Iterator[System]:
    """With the states only ordered and scaled, which keeps the matrices sparse; and then with them mixed.

    They are the model's exactly in the `firsts`, where that can be: at rest, or in the first instant.
    """
    (A, B, C, D), n = system.matrices, system.order
    if not n:
        yield system
        return
    responses = [System(one.A, one.B, np.eye(n), dt=one.dt)(points) for one in (model, system)]
    columns = equilibrate(np.abs(responses[0]).max(axis=0))[1]
    wanted, states = (_as_rows(response * columns) for response in responses)
    wanted_first, first = (
        _inner(one)(rest_point(one.dt)).real[:n] if at_rest else one.B for one in (model, system)
    )
    effects = (_as_rows(System(one.A, np.eye(n), one.C, dt=one.dt)(points).mT) for one in (model, system))
    order = linear_sum_assignment(-_likeness(wanted, states) - _likeness(*effects))[1]
    scale = _scales(wanted, states[order], wanted_first, first[order])
    T, back = scale[:, None] * np.eye(n)[order], np.eye(n)[:, order] / scale
    yield System(
        A[order][:, order] * (scale[:, None] / scale), T @ B, C @ back, D, delays=system.delays, dt=system.dt
    )
    # In units of the model's states, and with the exact part of the problem solved first.
    sizes = la.norm(wanted, axis=1, keepdims=True).clip(min=TINY)
    wanted, states, wanted_first, first = (
        part / sizes for part in (wanted, T @ states, wanted_first, T @ first)
    )
    solved, free = la.pinv(first, rtol=ROUND_OFF), la.null_space(first.T, rcond=ROUND_OFF).T
    mixing = np.eye(n) + (wanted_first - first) @ solved
    if len(free):
        mixing += (wanted - mixing @ states) @ la.pinv(free @ states, rtol=ROUND_OFF) @ free
    if np.linalg.cond(mixing) < MAX_CONDITION:
        T, back = sizes * mixing / sizes.T @ T, back @ (sizes * la.inv(mixing) / sizes.T)
        yield System(T @ A @ back, T @ B, C @ back, D, delays=system.delays, dt=system.dt)
