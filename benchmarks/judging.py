"""Runs a judge of the reference set, a program that shares no code with unbraid."""

import contextlib
import io
import json
import runpy
import sys
import warnings
from unittest.mock import patch


def figures_of(script, *arguments):
    """What it prints. It runs in this process, since its imports take longer than its work."""
    printed = io.StringIO()
    with (
        patch.object(sys, "argv", [str(script), *map(str, arguments)]),
        patch.object(sys, "path", [str(script.parent), *sys.path]),
        contextlib.redirect_stdout(printed),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            runpy.run_path(str(script), run_name="__main__")
        except SystemExit as end:  # Its status repeats the figures, unless it is a refusal.
            if not printed.getvalue():
                raise RuntimeError(f"The judge gave no figures: {end}") from None
    return json.loads(printed.getvalue())
