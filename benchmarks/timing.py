"""What the benchmarks share: a stopwatch, and Markdown tables."""

import statistics
import time

from unbraid.model.lti.memory import forget


def seconds(function, repeats=1):
    """The median time of a call, and its last result. No call profits from the results of an earlier one."""
    times = []
    for _ in range(repeats):
        forget()
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def header(*cells):
    row(*cells)
    print("|" + "---|" * len(cells))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |",
        flush=True,
    )
