"""What the figures share: their look, their small parts, and how they are saved."""

import base64
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray
from PIL import Image

from standtable.files.units import Units

WIDTH_IN = 9.0
SIMULATED = "Simulated data: no real forest"
# Okabe and Ito's colours, which stay apart under colour blindness. Markers differ as well.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvPX*"
_TOGETHER = 3
_STYLE: Any = {
    "text.parse_math": False,  # A $ in a user's name is a dollar sign.
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titley": 1,  # Working out where it may go is slow.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "figure.dpi": 130,
}


@dataclass(frozen=True)
class Picture:
    name: str
    caption: str
    base64: str
    width_percent: int


@dataclass
class Gallery:
    """The figures saved so far, by the section of the page that shows them."""

    folder: Path
    simulated: bool
    sections: dict[str, list[Picture]] = field(default_factory=dict)

    def add(self, section: str, name: str, figure: Figure, caption: str) -> None:
        if self.simulated:
            figure.text(0.995, 0.004, SIMULATED, ha="right", va="bottom", color="#a33", size=8)
            caption += " Simulated data."
        path = self.folder / f"{name}.png"
        # `savefig` would draw a figure that has a layout twice.
        metadata = {"Description": caption, "Software": "standtable"}
        FigureCanvasAgg(figure).print_png(path, metadata=metadata)
        encoded = base64.b64encode(_in_few_colours(path)).decode()
        width = round(100 * figure.get_figwidth() / WIDTH_IN)
        self.sections.setdefault(section, []).append(Picture(name, caption, encoded, width))


def _in_few_colours(path: Path) -> bytes:
    """The page's copy of a figure, which takes a third of the room."""
    with Image.open(path) as image, BytesIO() as copy:
        image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(copy, "png")
        return copy.getvalue()


@contextmanager
def house_style() -> Iterator[None]:
    """Not the user's matplotlibrc, which might ask for TeX."""
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def panels(count: int, columns: int = 3, height_in: float = 2.2) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    height = rows * height_in + 0.6
    figure = Figure((WIDTH_IN if columns > 1 else 0.7 * WIDTH_IN, height))
    # The strip at the bottom is for the note on simulated data.
    figure.set_layout_engine("constrained", rect=(0, 0.16 / height, 1, 1 - 0.16 / height))
    all_axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    # Ticks take most of a figure's time.
    for axis in (axis for axes in all_axes for axis in (axes.xaxis, axes.yaxis)):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    return figure, all_axes


def look(number: int) -> dict[str, Any]:
    return {"color": _COLOURS[number % len(_COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}


def few_at_a_time(count: int) -> Iterator[tuple[str, range]]:
    """More than three bands in a panel cannot be read. Yields a file name's suffix, and indices."""
    for part, start in enumerate(range(0, count, _TOGETHER), 1):
        yield f"_{part}" * (count > _TOGETHER), range(start, min(start + _TOGETHER, count))


def short(name: object, longest: int = 32) -> str:
    text = "".join(c if c.isprintable() else " " for c in str(name))
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def class_axis(axes: Axes, classes: xr.Dataset, units: Units) -> NDArray[np.float64]:
    """Label the x axis with diameters, and return the middle of each class on it."""
    width = classes.attrs["class_width_cm"] * units.diameter.factor
    lows = classes["dbh_min_cm"].values * units.diameter.factor
    is_open = np.isinf(classes["dbh_max_cm"].values[-1])
    axes.set_xlabel(
        f"DBH ({units.diameter.label})" + f"; last class {lows[-1]:.4g}+" * int(is_open)
    )
    axes.set_xlim(lows[0], lows[-1] + width)
    return np.asarray(lows + width / 2)


def band(axes: Axes, x: NDArray, quantiles: NDArray, number: int, **line: Any) -> Any:
    """Draw `quantiles` (lower, middle, upper) as a line in a band, and return the line."""
    style = look(number)
    shade = {"color": style["color"], "alpha": 0.2}
    if len(x) > 1:
        axes.fill_between(x, quantiles[0], quantiles[2], linewidth=0, **shade)
    else:
        x = x + 0.15 * np.ptp(axes.get_xlim()) * (number - 1)
        axes.vlines(x, quantiles[0], quantiles[2], linewidth=12, **shade)
    return axes.plot(x, quantiles[1], **(style | line))[0]


def legend(figure: Figure, handles: Sequence[Any], names: Sequence[object]) -> None:
    # Matplotlib hides a label that starts with an underscore.
    labels = [f" {short(name)}" for name in names]
    columns = max(
        1, min(len(labels), int(figure.get_figwidth() * 13 / (max(map(len, labels)) + 8)))
    )
    figure.legend(handles, labels, loc="outside upper center", ncols=columns)


def scale_bar(width_m: float, units: Units) -> tuple[float, str]:
    """A round length, in metres, of up to a quarter of `width_m`, and its label."""
    label, per_metre = units.length.label, units.length.factor
    large, ratio = ("km", 1000) if label == "m" else ("mi", 5280)
    if width_m / 4 * per_metre >= ratio:
        label, per_metre = large, per_metre / ratio
    most = width_m / 4 * per_metre
    power = 10 ** math.floor(math.log10(most))
    length = max(step * power for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))
    return length / per_metre, f"{length:,g} {label}"
