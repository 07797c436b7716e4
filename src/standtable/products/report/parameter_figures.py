"""Figures of the mapped model's posterior: β, Γ, the ranges, and the chains that mixed worst."""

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
    look,
    panels,
    short,
)
from standtable.products.report.results import Results
from standtable.sampling.gate import gated_draws
from standtable.study.covariate_keys import PERCENTILES

_TRACES = 6
_MOST_PAIRS_AS_LINES = 3
_BANDS = "Lines are posterior medians, and bands 95% intervals."


def draw_parameter_figures(results: Results, gallery: Gallery) -> None:
    _coefficients(results, gallery, "beta")
    if results.posterior.sizes["covariate"] > 1:
        _coefficients(results, gallery, "beta_unscaled")
    if "gamma" in results.posterior:
        _spatial_effects(results, gallery)
        if len(results.groups) > 1:
            _correlations(results, gallery)
    _traces(results, gallery)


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


def _coefficients(results: Results, gallery: Gallery, name: str) -> None:
    units, covariates = results.units, results.posterior["covariate"].values.tolist()
    beta = _quantiles(results.posterior[name], "covariate", "group")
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
    for suffix, groups in few_at_a_time(len(results.groups)):
        columns = np.flatnonzero(uses[:, groups].any(axis=1)).tolist()
        figure, all_axes = panels(len(columns))
        lines = {}
        for column, axes in zip(columns, all_axes, strict=True):
            x = class_axis(axes, results.inventory, units)
            for number, group in enumerate(groups):
                if uses[column, group]:
                    lines[results.groups[group]] = band(axes, x, beta[column, group], number)
            if column:
                axes.axhline(0, color="#999", linewidth=0.8)
            axes.set(title=f"β: {short(covariates[column])}", ylabel=labels[column])
        legend(figure, list(lines.values()), list(lines))
        caption = f"β across the classes, with the covariates {scale}. {_BANDS}"
        gallery.add("parameters", name + suffix, figure, caption)


def _spatial_effects(results: Results, gallery: Gallery) -> None:
    posterior, unit = results.posterior, results.units.length
    diagonal = xr.DataArray(np.arange(len(results.groups)), dims="own")
    variances = _quantiles(posterior["gamma"].isel(group=diagonal, group_2=diagonal), "own")
    ranges = posterior["effective_range_m"].transpose(..., "field") * unit.factor
    fields = [f"field {k + 1} ({short(group, 20)})" for k, group in enumerate(results.groups)]
    if factors := results.study.candidates[results.mapped].factors:
        ranges = ranges.copy(data=np.sort(ranges.values))  # Factors have no order of their own.
        fields = [f"factor {k + 1}, by range" for k in range(factors)]
    subjects = (
        ("gamma_variances", variances, results.groups, "Γ: variance (log scale)"),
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
            x = class_axis(axes, results.inventory, results.units)
            lines = [band(axes, x, values[k], number) for number, k in enumerate(chosen)]
            _logarithmic(axes)
            axes.set_ylabel(label)
            labels = [f" {short(names[k])}" for k in chosen]
            columns = 2 if len(parts) == 1 else 1
            axes.legend(lines, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns)
        gallery.add("parameters", name, figure, f"{caption} {_BANDS}")


def _correlations(results: Results, gallery: Gallery) -> None:
    pairs = list(combinations(range(len(results.groups)), 2))
    first, second = (xr.DataArray(list(side), dims="pair") for side in zip(*pairs, strict=True))
    gamma = results.posterior["gamma"].drop_vars(["group", "group_2"])
    scales = gamma.isel(group=first, group_2=first) * gamma.isel(group=second, group_2=second)
    values = _quantiles(gamma.isel(group=first, group_2=second) / np.sqrt(scales), "pair")
    names = [" × ".join(short(results.groups[group], 16) for group in pair) for pair in pairs]
    caption = "Γ's correlations: whether two groups' spatial effects rise and fall together."
    as_lines = len(pairs) <= _MOST_PAIRS_AS_LINES
    figure, (axes,) = panels(1, height_in=2.4 if as_lines else min(1 + 0.14 * len(pairs), 60))
    x = class_axis(axes, results.inventory, results.units)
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


def _traces(results: Results, gallery: Gallery) -> None:
    diagnostics = results.table(f"models/{results.mapped_fit}/diagnostics.csv")
    worst = diagnostics.sort_values("ess_bulk", na_position="first", kind="stable").head(_TRACES)
    draws = gated_draws(results.posterior)
    positions = {name: place for place, name in enumerate(draws["parameter"].values)}
    figure, all_axes = panels(len(worst), columns=2, height_in=1.6)
    for axes, row in zip(all_axes, worst.itertuples(), strict=True):
        for chain, values in enumerate(draws.values[..., positions[row.parameter]]):
            colour = look(chain)["color"]
            axes.plot(results.posterior["draw"], values, color=colour, linewidth=0.5, alpha=0.8)
        title = (
            f"{short(row.parameter, 56)}\nR-hat {row.r_hat:.3f}, effective size {row.ess_bulk:,.0f}"
        )
        axes.set_title(title, size=8)
        axes.set_xlabel("Draw")
    gallery.add(
        "chains",
        "traces",
        figure,
        f"The parameters of {results.mapped} that mixed worst, one colour a chain. Variances and φ "
        "are shown as logarithms, and covariances as correlations. The chains should overlap.",
    )
