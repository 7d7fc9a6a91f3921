"""Warm builds in fresh processes, as multiples of one `import control`.

The two take turns, since the pace of a shared machine drifts. Times are those of the processor.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from plant_kinds import KINDS, plant_file
from scale import rooms
from timing import header, row

ROOT = Path(__file__).parents[1]
SLOW_BUILD = ROOT.parent / "shared/cases/slow_build.toml"


def cost(*arguments):
    """The seconds and the peak megabytes of one Python process."""
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL) as process:
        _, status, used = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed: python {' '.join(map(str, arguments))}")
    return used.ru_utime + used.ru_stime, used.ru_maxrss // 1024


def build(text):
    """Its seconds, their ratio to the mean of an import before and one after, and its megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        spec = Path(folder, "plant.toml")
        spec.write_text(text, "utf-8")
        before = cost("-c", "import control")[0]
        time, memory = cost("-m", "unbraid", "build", spec, "-o", Path(folder, "out"))
    return time, 2 * time / (before + cost("-c", "import control")[0]), memory


def seeds(kind, count):
    """The first so many, and every 4×4 among those that seeded.py builds."""
    large = [seed for seed in range(50) if plant_file(kind, seed).count("exp(") == 16]
    return sorted({*range(count), *large})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=2, help="how many seeded plants of each kind")
    count = parser.parse_args().count
    column = (ROOT / "examples/wood_berry.toml").read_text("utf-8")
    build(column)  # Fills the caches on disk.
    plants = {"Wood-Berry": [column] * 3}
    if SLOW_BUILD.exists():
        plants["an ordinary 3×3 of second order"] = [SLOW_BUILD.read_text("utf-8")]
    plants |= {kind: [plant_file(kind, seed) for seed in seeds(kind, count)] for kind in KINDS}
    plants["8×8, 64 delays"] = [f"[plant]\nG = {json.dumps(rooms())}"]
    header("plant", "builds", "median, s", "times the import", "the slowest", "peak memory, MB")
    for name, texts in plants.items():
        times, ratios, memory = zip(*map(build, texts), strict=True)
        row(name, len(texts), statistics.median(times), statistics.median(ratios), max(ratios), max(memory))


if __name__ == "__main__":
    main()
