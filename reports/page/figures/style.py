"""One look for all figures, in colours that colour-blind readers can tell apart (Okabe and Ito's)."""

import functools
import io
import math
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^vP"
STAGE_COLOURS = ("#E69F00", "#56B4E9", "#0072B2", "#000000", "#CC79A7")
GREY = "#666666"
WIDTH_IN = 9.0
CONTROL_STYLES: dict[str, dict[str, Any]] = {
    "random": {"color": GREY, "linestyle": "--"},
    "random-start": {"color": "#000000", "linestyle": (0, (4, 1.5, 1, 1.5, 1, 1.5))},
    "hand-features": {"color": "#CC79A7", "linestyle": (0, (6, 2))},
    "log-spectrum": {"color": "#56B4E9", "linestyle": (0, (2, 1))},
    "band-power": {"color": "#009E73", "linestyle": "-."},
    "majority": {"color": "#999999", "linestyle": ":"},
    "supervised": {"color": "#D55E00", "linestyle": "-"},
}
_RC: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "svg.hashsalt": "sleepsweep",
    "text.parse_math": False,  # a $ in a user's name is a $
}
P = ParamSpec("P")
T = TypeVar("T")


def styled(draw: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(draw)
    def within(*args: P.args, **kwargs: P.kwargs) -> T:
        with matplotlib.rc_context(_RC), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            return draw(*args, **kwargs)

    return within


def panels(count: int, height_in: float = 2.7, columns: int = 4, **options: Any) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = Figure((WIDTH_IN if count > 1 else 6.5, height_in * rows + 0.4), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def shared_legend(figure: Figure) -> None:
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        fitting = int(12.5 * figure.get_figwidth() / (6 + max(map(len, entries))))
        columns = max(1, min(len(entries), 5, fitting))
        figure.set_figheight(figure.get_figheight() + 0.2 * (math.ceil(len(entries) / columns) - 1))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def log_axis(axis: Any) -> None:
    """Plain numbers, at a few round places. Call it once the data is drawn."""
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    low, high = axis.get_view_interval()
    letters = 2 + max(len(f"{float(f'{end:.1g}'):g}") for end in (low, high))
    across = axis.axes.get_subplotspec().get_gridspec().ncols
    room = 7 if axis.axis_name == "y" else min(7, max(2, 84 // across // letters))
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    ticks: list[float] = []
    for steps in ((1, 1.5, 2, 3, 5, 7) if high < 3 * low else (1, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        fewer = [tick for decade in decades for step in steps if low <= (tick := step * 10.0**decade) <= high]
        if not ticks or (len(ticks) > room and len(fewer) > 1):  # one label alone gives no scale
            ticks = fewer
    axis.set_ticks(ticks[:: math.ceil(len(ticks) / room) or 1] or [float(f"{math.sqrt(low * high):.2g}")])
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


@styled
def to_bytes(figure: Figure, kind: str, simulated: bool) -> bytes:
    """A figure travels without its page, so it carries the mark of simulated data itself."""
    if simulated:
        figure.text(0.998, 0.004, "simulated data", ha="right", va="bottom", color=COLOURS[1], size=7)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()
