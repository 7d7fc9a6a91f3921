"""What comes back from a chunk of runs."""

from typing import NamedTuple

import numpy as np

from unbraid.model.lti.matrices import Array
from unbraid.sim.engine.runner import Trace


class Outcome(NamedTuple):
    """One case, for the runs of a chunk."""

    stable: Array
    diverged: Array
    measures: dict[str, Array]
    t: Array
    y: Array  # Of the traced runs.
    u: Array


def outcome_of(traces: list[Trace], stable: Array, traced: Array) -> Outcome:
    for trace in traces:
        if trace.error:
            raise trace.error
    signals = [[part.astype(np.float32) for part in (trace.y, trace.u)] for trace in traces]
    y, u = signals[0] if len(traces) == 1 else (np.vstack(parts) for parts in zip(*signals, strict=True))
    return Outcome(
        stable=stable,
        diverged=np.concatenate([trace.diverged for trace in traces]),
        measures={key: np.vstack([trace.measures[key] for trace in traces]) for key in traces[0].measures},
        t=traces[0].t,
        y=y if traced.all() else y[traced],
        u=u if traced.all() else u[traced],
    )


def merged(parts: list[tuple[Array, dict[str, Outcome]]], traced: Array) -> dict[str, Outcome]:
    """Each part has the numbers of its runs."""
    runs = np.concatenate([numbers for numbers, _ in parts])
    order, shown = np.argsort(runs), np.argsort(runs[traced[runs]])

    def joined(found: list[Outcome]) -> Outcome:
        return Outcome(
            stable=np.concatenate([one.stable for one in found])[order],
            diverged=np.concatenate([one.diverged for one in found])[order],
            measures={
                key: np.vstack([one.measures[key] for one in found])[order] for key in found[0].measures
            },
            t=found[0].t,
            y=np.vstack([one.y for one in found])[shown],
            u=np.vstack([one.u for one in found])[shown],
        )

    return {name: joined([found[name] for _, found in parts]) for name in parts[0][1]}
