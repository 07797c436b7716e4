"""FIA's national plot, and the regional variants that add a frame to it."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from standtable.files.crs import Floats
from standtable.files.output_tables import CM_PER_INCH, HA_PER_ACRE
from standtable.files.table import Table
from standtable.inventory.plot_designs import PlotDesign
from standtable.inventory.records import StemList

BREAKPOINT = "MACRO_BREAKPOINT_DIA"
# The values of DESIGNCD that have the four subplots. Those from 501 are the Pacific states'.
STANDARD_DESIGNS = (1, *range(111, 119), 220, *range(230, 243), *range(311, 324), 328)
STANDARD_DESIGNS += (*range(501, 507),)

# Trees per acre for one stem on each frame: four microplots or eight, four subplots, four
# macroplots, and a hectare.
_EXPANSIONS = np.array([74.965282, 37.482641, 6.018046, 0.999188, 0.404694])
_MICROPLOTS, _SUBPLOTS, _MACROPLOTS = 0, 2, 3
# Which of the forested shares (of microplots, subplots and macroplots) goes with each frame.
_SHARE = np.array([0, 0, 1, 2, 2])
_SUBPLOT_FROM_IN = 5
_LARGER_FRAMES_FROM_IN = (24, 30, 32, 48)


def fia_design(plots: Table, shares: Floats, stems: StemList | None = None) -> PlotDesign:
    """The national design, with macroplots from PLOT's breakpoint; or as the `stems` show it."""
    breaks = plots.numbers(BREAKPOINT) if BREAKPOINT in plots else np.full(len(plots), np.nan)
    breaks = np.where(breaks > _SUBPLOT_FROM_IN, breaks, np.inf)
    from_in = np.unique([1, _SUBPLOT_FROM_IN, *_LARGER_FRAMES_FROM_IN, *breaks[breaks < np.inf]])
    from_cm = (from_in * CM_PER_INCH).round(6)
    frame = np.where(from_in >= breaks[:, None], _MACROPLOTS, _SUBPLOTS)
    frame[:, 0] = _MICROPLOTS
    if stems:
        codes = plots.labels("DESIGNCD") if "DESIGNCD" in plots else np.zeros(len(plots))
        kind = pd.MultiIndex.from_arrays([codes, breaks]).factorize()[0]
        frame = _as_tallied(frame, kind, from_cm, stems)
    areas = np.take_along_axis(shares, _SHARE[frame], axis=1) * HA_PER_ACRE / _EXPANSIONS[frame]
    changes = np.diff(frame, axis=1, prepend=-1).any(axis=0)
    # Microplots with no forest have no area, and so say nothing; a class needs some exposure.
    return PlotDesign(
        from_cm[changes], np.zeros(changes.sum(), bool), np.maximum(areas, 1e-9)[:, changes]
    )


def _as_tallied(
    frame: NDArray[np.intp], kind: NDArray[np.intp], from_cm: Floats, stems: StemList
) -> NDArray[np.intp]:
    """(plot, part): among plots of one `kind`, the stems of a size show its frame by TPA_UNADJ."""
    part = np.maximum(np.searchsorted(from_cm, stems.dbh_cm, side="right") - 1, 0)
    misfit = np.abs(stems.table.numbers("TPA_UNADJ")[:, None] / _EXPANSIONS - 1)
    own, expected = misfit.argmin(axis=1), frame[stems.plot, part]
    is_large = from_cm[part] >= round(_LARGER_FRAMES_FROM_IN[0] * CM_PER_INCH, 6)
    possible = np.where(
        part == 0, own < _SUBPLOTS, (own == expected) | (is_large & (own >= _SUBPLOTS))
    )
    votes = np.zeros((kind.max() + 1, len(from_cm), len(_EXPANSIONS)))
    np.add.at(votes, (kind[stems.plot], part, own), possible)
    found = np.where(votes[kind].any(axis=2), votes[kind].argmax(axis=2), frame)
    found = np.maximum.accumulate(found, axis=1)
    stems.table.refuse(
        (misfit.min(axis=1) > 0.01) | (own != found[stems.plot, part]),
        "TPA_UNADJ",
        "which fits neither FIA's national plot nor the other stems of that size. Give PLOT its "
        f"columns DESIGNCD and {BREAKPOINT}, or leave this design out with fia.keep.",
    )
    return found
