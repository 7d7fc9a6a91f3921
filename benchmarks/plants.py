"""The judge's figures for every published plant: python benchmarks/plants.py [REFERENCE_FOLDER]"""

import sys
import tempfile
from pathlib import Path

from judging import figures_of
from timing import header, row

import unbraid

FIGURES = [
    "order",
    "interaction",
    "cross_coupling",
    "load_offset",
    "peak_sensitivity",
    "gain_error_sensitivity",
    "iae",
    "load_iae",
]


def main(shared):
    header("plant", "stable plant", *FIGURES)
    for spec in sorted((shared / "plants").glob("*.toml")):
        with tempfile.TemporaryDirectory() as folder:
            plant = unbraid.build(spec, folder).design.problem.plant
            figures = figures_of(shared / "judge/judge.py", spec, folder)
        tiny = {key: f"{figures[key]:.0e}" for key in FIGURES[1:4]}
        row(
            spec.stem,
            "yes" if unbraid.is_stable(plant) else "no",
            *(tiny.get(key, figures[key]) for key in FIGURES),
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared")
