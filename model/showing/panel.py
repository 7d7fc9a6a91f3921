"""Axes that are quick to make and to save. A report has dozens, and their ticks would take most of its time.

matplotlib makes five artists for each tick, and measures its label three times. In the package's own pictures
one tick's label is moved along the axis instead, and the marks and the grid are one path each.
"""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.path import Path
from matplotlib.ticker import NullLocator
from matplotlib.transforms import IdentityTransform

from unbraid.model.lti.matrices import Array
from unbraid.model.showing.display import TICKS_ALIKE

# A tick at the very end of an axis may lie outside it by round-off, up to this share of its length.
AT_END = 1e-10


class _QuickAxis:
    along: int  # The coordinate that changes along the axis.

    def set_clip_path(self: Any, path: Any, transform: Any = None) -> None:
        """The ticks lie within the axes anyway, and clipping them would make them before they are needed."""
        Artist.set_clip_path(self, path, transform)

    def draw(self: Any, renderer: Any) -> None:
        tick = self.majorTicks[0]
        plain = isinstance(self.get_minor_locator(), NullLocator) and not tick.tick2line.get_visible()
        if not (plain and self.get_visible() and TICKS_ALIKE.get()):
            super().draw(renderer)  # type: ignore[misc]
            return
        along, across, corners = self.along, 1 - self.along, self.axes.bbox.get_points()
        values = np.asarray(self.get_majorticklocs(), float)
        texts = self.get_major_formatter().format_ticks(values)
        low, high = self.get_transform().transform(self.get_view_interval())
        shares = (self.get_transform().transform(values) - low) / (high - low)
        shown = np.flatnonzero((shares >= -AT_END) & (shares <= 1 + AT_END))
        places = corners[0, along] + shares[shown] * (corners[1, along] - corners[0, along])
        edge = corners[0, across]
        outer = edge - renderer.points_to_pixels(tick.tick1line.get_markersize())
        self._strokes(renderer, tick.gridline, tick.gridline.get_linewidth(), places, corners[:, across])
        self._strokes(renderer, tick.tick1line, tick.tick1line.get_markeredgewidth(), places, (edge, outer))
        # Only what stands beside the labels needs their size.
        offset = self.get_major_formatter().get_offset()
        measured = self.label.get_text() or (offset and not along)
        for k in shown if tick.label1.get_visible() else ():
            tick.update_position(values[k])
            tick.label1.set_text(texts[k])
            tick.label1.draw(renderer)
            if measured:
                outer = min(outer, tick.label1.get_window_extent(renderer).get_points()[0, across])
        place = "set_x" if along else "set_y"
        getattr(self.label, place)(outer - renderer.points_to_pixels(self.labelpad))
        self.label.draw(renderer)
        if offset:
            pad = renderer.points_to_pixels(self.OFFSETTEXTPAD)
            self.offsetText.set(text=offset, y=corners[1, 1] + pad if along else outer - pad)
            self.offsetText.draw(renderer)

    def _strokes(self, renderer: Any, style: Any, width: float, places: Array, ends: Any) -> None:
        """Across the axis at each place, in the colour of the line `style`."""
        if not (style.get_visible() and len(places)):
            return
        points = np.empty((len(places), 2, 2))
        points[:, :, self.along], points[:, :, 1 - self.along] = places[:, None], ends
        pen = renderer.new_gc()
        pen.set_foreground(style.get_color())
        pen.set_alpha(style.get_alpha())
        pen.set_linewidth(width)
        pen.set_snap(True)
        path = Path(points.reshape(-1, 2), [Path.MOVETO, Path.LINETO] * len(places))
        renderer.draw_path(pen, path, IdentityTransform())
        pen.restore()


class _XAxis(_QuickAxis, XAxis):
    along = 0


class _YAxis(_QuickAxis, YAxis):
    along = 1


class Panel(Axes):
    def _init_axis(self) -> None:
        """The hook by which a projection brings its own kinds of axis."""
        self.xaxis, self.yaxis = _XAxis(self, clear=False), _YAxis(self, clear=False)
        for side, spine in self.spines.items():
            spine.register_axis(self.xaxis if side in ("bottom", "top") else self.yaxis)
