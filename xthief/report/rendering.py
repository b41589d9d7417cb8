"""What the study's report and the morning page share: figures as SVG, and the templates."""

import base64
import io
import threading
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

from xthief.plot import canvas

# Text stays text, so the browser's fonts supply any script. The salt makes the file repeatable.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "xthief", "font.size": 10.5}
_DRAWING = threading.Lock()  # Matplotlib's settings are global.
_NO_METADATA = dict.fromkeys(("Date", "Creator", "Type", "Format"))


class Image(NamedTuple):
    """A figure, and how to read it."""

    svg: str
    caption: str

    @property
    def source(self) -> str:
        """The figure as a data address, so that a page needs no other file."""
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg.encode()).decode()}"


def image(
    methods: Sequence[object], draw: Callable[..., object], caption: str, height: float = 3.5
) -> Image:
    """Call ``draw(ax=...)`` on a figure that is narrow enough to be read on a phone.

    The `methods` get their colours in this order, so that all figures of a page agree.
    """
    import matplotlib.figure

    with (
        _DRAWING,
        canvas.colours_for(methods),
        matplotlib.rc_context(_STYLE),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = matplotlib.figure.Figure((canvas.NARROW, height), layout="constrained")
        draw(ax=figure.add_subplot())
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata=_NO_METADATA)
    return Image(svg.getvalue(), caption)


def render(template: str, **values: object) -> str:
    """Fill a template. Everything that it prints is escaped."""
    return _environment().get_template(template).render(version=version("xthief"), **values)


@cache
def _environment() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
