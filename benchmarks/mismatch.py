"""The published plants with dead time, under model error: python benchmarks/mismatch.py [NAME..]"""

import sys
import tempfile
from pathlib import Path

from judging import figures_of
from timing import header, row

import unbraid

SHARED = Path(__file__).parents[2] / "shared"
FIGURES = [
    "spread",
    "unstable_share",
    "worst_sensitivity",
    "noise_gain",
    "typical_iae",
    "typical_load_iae",
    "typical_cross_coupling",
    "typical_travel",
]


def main(names):
    header("plant", *FIGURES)
    for spec in sorted((SHARED / "plants").glob("*.toml")):
        plant = unbraid.load(spec).plant
        if not len(plant.delays) or not unbraid.is_stable(plant) or spec.stem not in (names or [spec.stem]):
            continue
        with tempfile.TemporaryDirectory() as folder:
            unbraid.build(spec, folder)
            figures = figures_of(SHARED / "judge/mismatch.py", spec, folder)
        row(spec.stem, *(figures[key] for key in FIGURES))


if __name__ == "__main__":
    main(sys.argv[1:])
