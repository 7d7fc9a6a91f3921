"""How results show: as their summary in a terminal, and with their plot in a notebook."""

import base64
import contextlib
import html
import io
import warnings
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from unbraid.model.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In SVG the viewer sets the text, in any script. The salt and the missing date keep the bytes the same.
_SAVING: Any = {"svg.fonttype": "none", "svg.hashsalt": "unbraid", "text.parse_math": False}
_METADATA = {"png": {"Software": None}, "svg": dict.fromkeys(["Creator", "Date", "Format", "Type"])}
# Whether the figure that is being saved has all the ticks of an axis in one style.
TICKS_ALIKE = ContextVar("ticks_alike", default=False)


class Shown:
    """A result that shows as its summary, and in a notebook with its plot too."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        text = f"<pre>{html.escape(str(self))}</pre>"
        if hasattr(self, "plot"):
            with contextlib.suppress(InputError):
                text += f'<img alt="" style="background:white" src="{data_address(self.plot())}">'
        return text


def one_line(text: str) -> str:
    """Users' text with nothing in it that ends a line or steers a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)


def picture(figure: "Figure", kind: str, *, restyled: bool = False) -> bytes:
    """As "png" or "svg". A figure that a user may have `restyled` is drawn tick by tick, which is slower."""
    import matplotlib

    content = io.BytesIO()
    with warnings.catch_warnings(), matplotlib.rc_context(_SAVING):
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks is no fault.
        before = TICKS_ALIKE.set(not restyled)
        try:
            figure.savefig(content, format=kind, dpi=90, metadata=_METADATA[kind])
        finally:
            TICKS_ALIKE.reset(before)
    return content.getvalue()


def data_address(figure: "Figure") -> str:
    """For an image element, in which nothing can run."""
    return "data:image/svg+xml;base64," + base64.b64encode(picture(figure, "svg")).decode()
