"""Figures of the paper's parameters: β, Γ and the ranges."""

from itertools import combinations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import NDArray

from standtable.files.gallery import (
    Gallery,
    band,
    class_axis,
    few_at_a_time,
    legend,
    panels,
    short,
)
from standtable.files.units import Units
from standtable.models.form import model_of
from standtable.study.covariate_keys import PERCENTILES

_MOST_PAIRS_AS_LINES = 3
_BANDS = "Lines are posterior medians, and bands 95% intervals."


def draw_figures(design: xr.Dataset, posterior: xr.Dataset, gallery: Gallery, units: Units) -> None:
    _coefficients(design, posterior, gallery, units, "beta")
    if posterior.sizes["covariate"] > 1:
        _coefficients(design, posterior, gallery, units, "beta_unscaled")
    if "gamma" in posterior:
        _spatial_effects(design, posterior, gallery, units)
        if design.sizes["group"] > 1:
            _correlations(design, posterior, gallery, units)


def _quantiles(draws: xr.DataArray, *dims: str) -> NDArray[np.float64]:
    """(*dims, lower | median | upper, dbh_class)."""
    values = draws.transpose("chain", "draw", *dims, "dbh_class").values
    return np.moveaxis(np.quantile(values, [0.025, 0.5, 0.975], axis=(0, 1)), 0, -2)


def _logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _coefficients(
    design: xr.Dataset, posterior: xr.Dataset, gallery: Gallery, units: Units, name: str
) -> None:
    group_names = design["group"].values.tolist()
    covariates = posterior["covariate"].values.tolist()
    beta = _quantiles(posterior[name], "covariate", "group")
    uses = np.asarray(beta.any(axis=(2, 3)))  # β is 0 where a group lacks the covariate.
    beta[0] += np.log(units.trees.factor)
    labels = [f"log {units.trees.label}"]
    for column, covariate in enumerate(covariates[1:], 1):
        per = "standard deviation" if name == "beta" else "unit"
        if name != "beta" and covariate in PERCENTILES:
            beta[column] /= units.length.factor
            per = units.length.label
        labels.append(f"per {per}")
    scale = "standardised on the fitted plots" if name == "beta" else "in their own units"
    for suffix, groups in few_at_a_time(len(group_names)):
        columns = np.flatnonzero(uses[:, groups].any(axis=1)).tolist()
        figure, all_axes = panels(len(columns))
        lines = {}
        for column, axes in zip(columns, all_axes, strict=True):
            x = class_axis(axes, design, units)
            for number, group in enumerate(groups):
                if uses[column, group]:
                    lines[group_names[group]] = band(axes, x, beta[column, group], number)
            if column:
                axes.axhline(0, color="#999", linewidth=0.8)
            axes.set(title=f"β: {short(covariates[column])}", ylabel=labels[column])
        legend(figure, list(lines.values()), list(lines))
        caption = f"β across the classes, with the covariates {scale}. {_BANDS}"
        gallery.add("parameters", name + suffix, figure, caption)


def _spatial_effects(
    design: xr.Dataset, posterior: xr.Dataset, gallery: Gallery, units: Units
) -> None:
    group_names = design["group"].values.tolist()
    unit = units.length
    diagonal = xr.DataArray(np.arange(len(group_names)), dims="own")
    variances = _quantiles(posterior["gamma"].isel(group=diagonal, group_2=diagonal), "own")
    ranges = posterior["effective_range_m"].transpose(..., "field") * unit.factor
    fields = [f"field {k + 1} ({short(group, 20)})" for k, group in enumerate(group_names)]
    if factors := model_of(design).factors:
        ranges = ranges.copy(data=np.sort(ranges.values))  # Factors have no order of their own.
        fields = [f"factor {k + 1}, by range" for k in range(factors)]
    subjects = (
        ("gamma_variances", variances, group_names, "Γ: variance (log scale)"),
        ("ranges", _quantiles(ranges, "field"), fields, f"Effective range ({unit.label})"),
    )
    captions = (
        "The variance of the spatial effect that each class adds to that of the class below it.",
        "The distance at which each class's spatial correlation falls to 0.05.",
    )
    for (name, values, names, label), caption in zip(subjects, captions, strict=True):
        parts = [chosen for _, chosen in few_at_a_time(len(names))]
        figure, all_axes = panels(len(parts), columns=2, height_in=2.4)
        for axes, chosen in zip(all_axes, parts, strict=True):
            x = class_axis(axes, design, units)
            lines = [band(axes, x, values[k], number) for number, k in enumerate(chosen)]
            _logarithmic(axes)
            axes.set_ylabel(label)
            labels = [f" {short(names[k])}" for k in chosen]
            columns = 2 if len(parts) == 1 else 1
            axes.legend(lines, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns)
        gallery.add("parameters", name, figure, f"{caption} {_BANDS}")


def _correlations(
    design: xr.Dataset, posterior: xr.Dataset, gallery: Gallery, units: Units
) -> None:
    group_names = design["group"].values.tolist()
    pairs = list(combinations(range(len(group_names)), 2))
    first, second = (xr.DataArray(list(side), dims="pair") for side in zip(*pairs, strict=True))
    gamma = posterior["gamma"].drop_vars(["group", "group_2"])
    scales = gamma.isel(group=first, group_2=first) * gamma.isel(group=second, group_2=second)
    values = _quantiles(gamma.isel(group=first, group_2=second) / np.sqrt(scales), "pair")
    names = [" × ".join(short(group_names[group], 16) for group in pair) for pair in pairs]
    caption = "Γ's correlations: whether two groups' spatial effects rise and fall together."
    as_lines = len(pairs) <= _MOST_PAIRS_AS_LINES
    figure, (axes,) = panels(1, height_in=2.4 if as_lines else min(1 + 0.14 * len(pairs), 60))
    x = class_axis(axes, design, units)
    if as_lines:
        lines = [band(axes, x, values[pair], pair) for pair in range(len(pairs))]
        axes.axhline(0, color="#999", linewidth=0.8)
        axes.set(ylabel="Γ: correlation", ylim=(-1.05, 1.05))
        axes.legend(lines, [f" {name}" for name in names], loc="lower left", bbox_to_anchor=(0, 1))
        caption += f" {_BANDS}"
    else:
        extent = (*axes.get_xlim(), len(pairs) - 0.5, -0.5)
        image = axes.imshow(values[:, 1], "PuOr", vmin=-1, vmax=1, aspect="auto", extent=extent)
        pair, dbh_class = np.nonzero(values[:, 0] * values[:, 2] > 0)
        axes.plot(x[dbh_class], pair, "o", color="white", markeredgecolor="black", markersize=3)
        axes.set_yticks(range(len(pairs)), names, size=7)
        figure.colorbar(image, label="Γ: correlation", fraction=0.04)
        caption += " Colours are posterior medians; a dot marks a 95% interval that excludes 0."
    gallery.add("parameters", "gamma_correlations", figure, caption)
