"""The first minutes, in fresh processes with warm caches, beside importing python-control."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import header, row, seconds

SPEC = Path(__file__).parent.parent / "examples" / "wood_berry.toml"


def main():
    with tempfile.TemporaryDirectory() as folder:
        commands = {
            "import control": ["-c", "import control"],
            "unbraid --help": ["-m", "unbraid", "--help"],
            "unbraid build, Wood-Berry": ["-m", "unbraid", "build", SPEC, "-o", folder],
        }

        def time(arguments):
            return seconds(
                lambda: subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
            )[0]

        times = np.array([[time(arguments) for arguments in commands.values()] for _ in range(6)])[1:]
    header("command", "seconds", "times the import")
    for name, column in zip(commands, times.T, strict=True):
        row(name, np.median(column), np.median(column / times[:, 0]))


if __name__ == "__main__":
    main()
