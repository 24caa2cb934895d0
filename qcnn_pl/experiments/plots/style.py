"""The style of every figure: made for print, for colour-blind readers and for grey copies."""

import io
from functools import partial
from typing import Any

import matplotlib as mpl
from cycler import cycler
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.figure import Figure, FigureBase

#: Keywords for Matplotlib.
Style = dict[Any, Any]
#: The width of a page's text, in inches.
WIDTH = 6.5
# Okabe and Ito's colours, less yellow, which is faint, and black, which is the baseline's. Each
# series also has a dash and a marker of its own, so nothing rests on colour.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", (0, (4, 1, 1, 1)), (0, (1, 1)), (0, (7, 1.5)), (0, (3, 1, 1, 1, 1, 1)), (0, (2, 2)))
_MARKERS = "o^Dv<P"
MOST_SERIES = len(_COLOURS)
#: The baseline looks the same in every figure, and so does a level such as the majority rate.
BASELINE: Style = {"color": "black", "linestyle": "--", "linewidth": 1.0}
BASELINE_POINT: Style = {"color": "black", "marker": "s", "linestyle": "none"}
LEVEL: Style = {"color": "0.45", "linestyle": ":", "linewidth": 1.0}
EXACT: Style = {"color": "0.6", "linestyle": "-", "linewidth": 1.0}

#: Each letter is set in the first of these that has it. The first and last come with Matplotlib.
_FONTS = (
    *("DejaVu Sans", "Noto Sans CJK JP", "Noto Sans CJK SC", "Droid Sans Fallback"),
    *("Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic", "Nirmala UI", "STIXGeneral"),
)
_STYLE: Style = {
    "axes.prop_cycle": cycler(color=_COLOURS) + cycler(linestyle=_DASHES),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 9,
    "errorbar.capsize": 2,
    "figure.constrained_layout.use": True,
    "figure.figsize": (WIDTH, 3.2),
    "figure.titlesize": 9,
    "font.family": [name for name in _FONTS if name in font_manager.get_font_names()],
    "font.size": 8.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    # Type 42 is TrueType. Many publishers refuse Matplotlib's default, Type 3.
    "pdf.fonttype": 42,
    "savefig.dpi": 170,
    "text.usetex": False,
}
#: Draws and saves figures in this style, in a ``with`` block or as a function's decorator.
print_style = partial(mpl.rc_context, _STYLE)


def line_style(series: int) -> Style:
    return {"color": _COLOURS[series % MOST_SERIES], "linestyle": _DASHES[series % MOST_SERIES]}


def point_style(series: int, is_hollow: bool = False) -> Style:
    """No two of the first 36 have the same colour and marker."""
    rounds, index = divmod(series, MOST_SERIES)
    marker, fill = _MARKERS[(index + rounds) % MOST_SERIES], "none" if is_hollow else "full"
    return {"color": _COLOURS[index], "marker": marker, "fillstyle": fill, "linestyle": "none"}


def add_key(part: FigureBase) -> None:
    """A legend under the axes, with one entry for each label."""
    entries: dict[str, Artist] = {}
    for axis in part.get_axes():  # type: ignore[attr-defined]
        handles, labels = axis.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:  # The page has room for about 100 letters, and a key's line takes 10.
        columns = max(1, 100 // (10 + max(map(len, entries))))
        part.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def plain(text: object) -> str:
    """A user's text, as Matplotlib will draw it unchanged."""
    # Dollars would open mathematics, which logarithmic axes need and so cannot be turned off.
    words = " ".join(str(text).split()).replace("$", r"\$")
    return f" {words}" if words.startswith("_") else words  # A key leaves out such a label.


@print_style()
def rendered(figure: Figure, file_format: str = "png") -> bytes:
    figure.savefig(buffer := io.BytesIO(), format=file_format)
    return buffer.getvalue()
