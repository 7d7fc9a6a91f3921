"""The package's quick way to draw an axis, against matplotlib's own."""

import io
import re

import numpy as np
import pytest
from matplotlib.image import imread

from unbraid.model.showing.display import picture
from unbraid.model.showing.figures import logarithmic, panels


def figure():
    """With a logarithmic axis, an inverted one, and ones that need a common factor or an offset."""
    made, grid = panels(["left", "right"], ["above", "below"], "time")
    x = np.linspace(1, 100, 30)
    grid[0, 0].plot(x, x**3)
    logarithmic(grid[0, 0])
    grid[1, 0].plot(x, 1e-9 * np.sin(x))
    grid[0, 1].plot(1e8 * x, 1e5 + np.cos(x))
    grid[1, 1].plot(1e8 * x, x)
    grid[1, 1].invert_yaxis()
    return made


def test_the_pixels_are_those_of_matplotlib():
    quick, plain = (imread(io.BytesIO(picture(figure(), "png", restyled=flag))) for flag in (False, True))
    # A line that falls between two pixels may be snapped to either.
    assert (np.abs(quick - plain).max(axis=2) > 0.05).mean() < 0.002


def test_the_texts_stand_where_matplotlib_puts_them():
    quick, plain = (
        re.findall(
            r'<text [^>]*rotate\(\S+ (\S+) (\S+)\)">([^<]*)', picture(figure(), "svg", restyled=flag).decode()
        )
        for flag in (False, True)
    )
    assert len(plain) > 25
    assert [text for *_, text in quick] == [text for *_, text in plain]
    assert np.array(quick)[:, :2].astype(float) == pytest.approx(
        np.array(plain)[:, :2].astype(float), abs=0.5
    )


def test_a_notebook_shows_a_tick_that_the_user_has_styled():
    styled = figure()
    styled.axes[0].get_yticklabels()[2].set_color("red")
    assert styled._repr_png_() != figure()._repr_png_()
