"""Build seeded plants with no options, and put each before the independent judge."""

import argparse
import json
import sys
import tempfile
import time
import traceback
from pathlib import Path

from builds import build
from joblib import Parallel, delayed
from judging import figures_of
from plant_kinds import KINDS, plant_file
from timing import header, row

import unbraid

# A chain of unstable zeros has no exact decoupler of a practical size, so some interaction is allowed.
CHAIN_INTERACTION = 0.05
TIMED_ANEW = 5  # So many of the slowest are built again, each in a fresh process.


def trial(kind, seed, shared):
    """What became of one plant: a refusal, or the judge's figures."""
    found, start = {"kind": kind, "seed": seed}, time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        spec = Path(folder, "plant.toml")
        spec.write_text(plant_file(kind, seed), "utf-8")
        try:
            built = unbraid.build(spec, Path(folder, "out"))
        except unbraid.DesignError as error:
            return found | {"refusal": str(error)}
        found |= {"seconds": time.process_time() - start, "warnings": built.design.warnings}
        command = [shared / "judge/judge.py", spec, Path(folder, "out")]
        if any(channel.chain for channel in unbraid.analyze(spec).channels):
            command.append(f"--limit=interaction={CHAIN_INTERACTION}")
        try:
            return found | figures_of(*command)
        except Exception:  # One plant that the judge cannot take must not end a long run.
            return found | {"faults": [traceback.format_exc()]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=400, help="how many plants, dealt among the kinds")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    args = parser.parse_args()
    plants = [(args.kinds[k % len(args.kinds)], k // len(args.kinds)) for k in range(args.count)]
    results = []
    for result in Parallel(args.jobs, return_as="generator")(
        delayed(trial)(kind, seed, args.shared) for kind, seed in plants
    ):
        results.append(result)
        print(json.dumps(result), file=sys.stderr, flush=True)
    header("kind", "plants", "built", "with a fault", "with a warning")
    for kind in [*args.kinds, "all"]:
        tried = [result for result in results if kind in (result["kind"], "all")]
        built = [result for result in tried if "refusal" not in result]
        counts = (sum(bool(result[key]) for result in built) for key in ("faults", "warnings"))
        row(kind, len(tried), len(built), *counts)
    print()
    header("the slowest", "seed", "seconds", "times `import control`")
    for result in sorted(results, key=lambda result: -result.get("seconds", 0))[:TIMED_ANEW]:
        row(result["kind"], result["seed"], *build(plant_file(result["kind"], result["seed"]))[:2])


if __name__ == "__main__":
    main()
