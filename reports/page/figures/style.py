"""Gives all figures one look, in colours that colour-blind readers can tell apart (Okabe and Ito's)."""

import functools
import io
import math
import textwrap
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, NullFormatter

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^vP"
STAGE_COLOURS = ("#E69F00", "#56B4E9", "#0072B2", "#000000", "#CC79A7")
GREY = "#666666"
WIDTH_IN = 9.0
#: One column of a journal that has two, and the size of the text in a figure of that width.
COLUMN_IN = 3.4
COLUMN_FONT_PT = 7
#: By control, the style of its line.
CONTROL_STYLES: dict[str, dict[str, Any]] = {
    "random": {"color": GREY, "linestyle": "--"},
    "random-start": {"color": "#000000", "linestyle": (0, (4, 1.5, 1, 1.5, 1, 1.5))},
    "hand-features": {"color": "#CC79A7", "linestyle": (0, (6, 2))},
    "log-spectrum": {"color": "#56B4E9", "linestyle": (0, (2, 1))},
    "band-power": {"color": "#009E73", "linestyle": "-."},
    "majority": {"color": "#999999", "linestyle": ":"},
    "supervised": {"color": "#D55E00", "linestyle": "-"},
}
_RC_PARAMS: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # text stays text, in a font that publishers accept
    "svg.hashsalt": "sleepsweep",
    "text.parse_math": False,  # a $ in a user's name is a $
}
P = ParamSpec("P")
T = TypeVar("T")


def nth_colour(index: int) -> str:
    """Returns the colour of the series with this index. Colours repeat once they run out."""
    return COLOURS[index % len(COLOURS)]


def nth_marker(index: int) -> str:
    """Returns the marker of the series with this index. Markers repeat once they run out."""
    return MARKERS[index % len(MARKERS)]


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    """Decorates a drawing function so that it runs under our matplotlib settings, without warnings about fonts."""

    @functools.wraps(draw)
    def styled_draw(*args: P.args, **kwargs: P.kwargs) -> T:
        with matplotlib.rc_context(_RC_PARAMS), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            return draw(*args, **kwargs)

    return styled_draw


def make_subplots(count: int, height_in: float = 2.7, columns: int = 4, **options: Any) -> tuple[Figure, list[Axes]]:
    """Returns a figure with `count` subplots, in rows of at most `columns` that are each `height_in` inches high."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = Figure((WIDTH_IN if count > 1 else 6.5, height_in * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def add_shared_legend(figure: Figure) -> None:
    """Adds one legend below the figure for the labelled lines of all its subplots, and makes room for it."""
    handles = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles[label] = handle
    if not handles:
        return
    columns_that_fit = int(12.5 * figure.get_figwidth() / (6 + max(map(len, handles))))
    columns = max(1, min(len(handles), 5, columns_that_fit))
    rows = math.ceil(len(handles) / columns)
    figure.set_figheight(figure.get_figheight() + 0.2 * (rows - 1))
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=columns)


def _log_ticks(low: float, high: float, most: int) -> list[float]:
    """Returns round numbers between `low` and `high`, evenly spread on a logarithmic axis, and at most `most`."""
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    densest = (1, 1.5, 2, 3, 5, 7) if high < 3 * low else (1, 2, 3, 5, 7)
    ticks: list[float] = []
    for multiples in (densest, (1, 2, 5), (1, 3), (1,)):
        candidates = [multiple * 10.0**decade for decade in decades for multiple in multiples]
        fewer = [tick for tick in candidates if low <= tick <= high]
        if not ticks or (len(ticks) > most and len(fewer) > 1):  # one label alone gives no scale
            ticks = fewer
    if not ticks:
        return [float(f"{math.sqrt(low * high):.2g}")]
    return ticks[:: math.ceil(len(ticks) / most)]


def use_log_scale(axis: Any) -> None:
    """Makes an x or y axis logarithmic, with plain numbers at a few round places. Call it once the data is drawn."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    low, high = axis.get_view_interval()
    most_ticks = 7
    if axis.axis_name == "x":
        label_length = 2 + max(len(f"{float(f'{end:.1g}'):g}") for end in (low, high))
        subplot_columns = axis.axes.get_subplotspec().get_gridspec().ncols
        most_ticks = min(7, max(2, 84 // subplot_columns // label_length))
    axis.set_ticks(_log_ticks(low, high, most_ticks))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


@styled
def fit_to_column(figure: Figure) -> Figure:
    """Narrows a figure to a journal's column, in place: subplots go two in a row, and text keeps a readable size."""
    width, height = figure.get_size_inches()
    subplots = figure.axes
    if len(subplots) > 1 and all(axes.get_label() != "<colorbar>" for axes in subplots):
        grid = figure.add_gridspec(math.ceil(len(subplots) / 2), 2)
        for index, axes in enumerate(subplots):
            axes.set_subplotspec(grid[index])
            axes.tick_params(labelleft=index % 2 == 0 or len(axes.get_shared_y_axes().get_siblings(axes)) == 1)
            axes.set_xlabel(textwrap.fill(axes.get_xlabel(), 24))
            axes.set_title(textwrap.fill(axes.get_title(), 24))
        height = min(1.7 * grid.nrows + 0.3, 7.5)  # so that it fits a page with its caption
    else:
        height *= max(COLUMN_IN / width, 0.75)
    figure.set_size_inches(COLUMN_IN, height)
    if figure.legends:
        figure.legends.pop()
        with matplotlib.rc_context({"legend.fontsize": COLUMN_FONT_PT}):
            add_shared_legend(figure)
    for axes in subplots:
        axes.tick_params(labelsize=COLUMN_FONT_PT)
        labels = [label.get_text() for label in axes.get_yticklabels()]
        if any(len(label) > 24 for label in labels):
            axes.set_yticks(axes.get_yticks(), [textwrap.fill(label, 24) for label in labels])
    for text in figure.findobj(Text):
        text.set_fontsize(min(float(text.get_fontsize()), COLUMN_FONT_PT))
    return figure


@styled
def figure_to_bytes(figure: Figure, file_format: str, simulated: bool) -> bytes:
    """Saves a figure as `svg`, `pdf` or `png`. It may be copied without its page, so `simulated` data is marked."""
    mark = figure.text(0.998, 0.004, "simulated data", ha="right", va="bottom", color=COLOURS[1], size=7)
    mark.set_visible(simulated)
    buffer = io.BytesIO()
    no_date = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
    figure.savefig(buffer, format=file_format, dpi=150, metadata=no_date.get(file_format))
    mark.remove()
    return buffer.getvalue()
