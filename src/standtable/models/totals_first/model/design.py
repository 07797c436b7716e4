"""What the form works out from the fitted plots before any chain starts."""

import json

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from standtable.inventory.clusters import plot_numbers
from standtable.inventory.estimates import sample_plots
from standtable.inventory.stem_sizes import midpoints_cm, stem_basal_area_m2
from standtable.inventory.stem_values import mean_stem_values
from standtable.models.design import site_coordinates
from standtable.models.form import model_of
from standtable.models.stands import is_drawn
from standtable.models.totals_first.model.canopy import add_heights
from standtable.models.totals_first.model.composition import composition_loadings, tallies
from standtable.models.totals_first.model.crowns import add_crowns
from standtable.models.totals_first.model.encoding import encode, learn_encoding
from standtable.models.totals_first.model.harvests import find_cuts
from standtable.models.totals_first.model.link import TOTALS
from standtable.models.totals_first.model.terms import Layout, covariate_correlation
from standtable.models.totals_first.model.turnover import turnover
from standtable.study.errors import Findings
from standtable.study.wording import counted

_MOST_LANDMARKS, _MOST_DIRECTIONS = 200, 40
_RANGES, _SPACINGS_IN_SHORTEST_RANGE = 3, 3
_STAND_RANGE_M = 300.0  # The correlation falls by e over the side of a hectare.
_PROBES = 8
_MANY_PLOTS = 200
_BORROWED_STEMS = 2  # A class's mean stem leans on a broader mean as on this many more.


def complete_design(design: xr.Dataset, covariates: xr.Dataset, findings: Findings) -> xr.Dataset:
    design = design.merge(learn_encoding(covariates.drop_dims("crown_kind", errors="ignore")))
    design["x"] = ("plot", "covariate"), encode(design, covariates, "plot", hold=False)[0]
    years = design["year"].values if "year" in design else np.zeros(1)
    design.attrs["centre_year"] = design.attrs.get("flight_year", 0) or float(years.mean())
    for add in (
        _add_shifts,
        _add_landmarks,
        _add_places,
        _add_stands,
        _add_composition,
        _add_totals,
    ):
        add(design)
    _set_cuts_apart(design, findings)
    _add_weights(design)
    add_heights(design, covariates)
    add_crowns(design, covariates)
    for group in design["group"].values[~design["count"].any(["plot", "dbh_class"]).values]:
        findings.warnings.append(
            f"Model {design.attrs['name']}: the fitted plots have no stem of {group}, so its "
            "figures are the prior's. Check its species codes, or merge it with another group."
        )
    return design


def _per_plot(design: xr.Dataset, by_stem: NDArray) -> NDArray:
    """The sum per hectare."""
    amounts = design["stem_trees_per_ha"].values * by_stem
    return np.bincount(_stem_plots(design), amounts, design.sizes["plot"])


def _stem_plots(design: xr.Dataset) -> NDArray[np.intp]:
    return design["plot"].to_index().get_indexer(design["stem_plot"].values)


def _set_cuts_apart(design: xr.Dataset, findings: Findings) -> None:
    layout, largest = Layout(design), np.zeros(design.sizes["plot"])
    per_ha = design["stem_trees_per_ha"].values / np.maximum(design["stem_count"].values, 1)
    np.maximum.at(largest, _stem_plots(design), per_ha * stem_basal_area_m2(design["stem_dbh_cm"]))
    x, totals = design["x"].values[:, layout.numeric], design["root_total"].values ** 2
    design.update(find_cuts(layout, x, totals, largest))
    for name in ("known", "censored"):
        design[name] = design[name] & ~design["cut"]
    if len(cut := design["plot"].values[design["cut"].values]):
        findings.facts.append(
            f"Model {design.attrs['name']} takes {counted(len(cut), 'visit')} as a sign of harvest "
            f"or of another sudden loss: {', '.join(cut)}. They count in their stands and in the "
            "change, but not in what the covariates mean."
        )


def _add_stands(design: xr.Dataset) -> None:
    """The term is left out where it would repeat another. Among many plots that each have a stand
    to themselves it is the nugget again, and a chain could not tell the two apart."""
    if "stand_outlines" not in design:
        return
    layout = Layout(design)
    stand = layout.stand_map.numbers(layout.plots.location_m)
    plots = np.bincount(stand[np.unique(layout.plot_number, return_index=True)[1]])
    is_nugget = plots.sum() > _MANY_PLOTS and np.sum(plots == 1) > plots.sum() / 2
    is_category = any(
        len(set(zip(stand, codes, strict=True))) == len(set(codes)) == len(plots)
        for codes in design["x"].values.T[design["covariate_levels"].values > 0]
    )
    if is_drawn(layout.plot_stands).any() and stand.any() and not (is_nugget or is_category):
        design["plot_stand"] = "plot", stand


def _add_shifts(design: xr.Dataset) -> None:
    """A plot's visits all take the numbers of the one nearest the flight, or of the last. How a
    visit's own differ from those gets a term apart.

    Flights differ by noise that the trees do not show. Since visits to a plot are so alike, that
    would pass for proof that the covariates mean nothing.
    """
    if "year" not in design:
        return
    x, plots = design["x"].values, plot_numbers(design)
    flight_year = design.attrs.get("flight_year")
    nearest = sample_plots(design.drop_vars("chosen", errors="ignore"), flight_year)
    shift = x - x[nearest][np.argsort(plots[nearest])][plots]
    shift *= design["covariate_levels"].values == 0
    if shift.any():
        design["x"] = design["x"] - shift
        design["x_shift"] = ("plot", "shifted"), shift[:, shift.any(axis=0)]


def _add_landmarks(design: xr.Dataset) -> None:
    """The non-linear term is kept to its leading directions among a limited number of plots."""
    x = design["x"].values[:, design["covariate_levels"].values == 0]
    count = min(len(x), _MOST_LANDMARKS) if x.size else 0
    landmarks, to_bends = np.linspace(0, len(x) - 1, count).round().astype(int), np.empty((0, 0))
    if count:
        sizes, vectors = np.linalg.eigh(covariate_correlation(x[landmarks], x[landmarks]))
        kept = np.flatnonzero(sizes > 1e-6 * sizes[-1])[::-1][:_MOST_DIRECTIONS]
        to_bends = vectors[:, kept] / np.sqrt(sizes[kept])
    design["landmark_plot"] = "landmark", landmarks
    design["landmark_bend"] = ("landmark", "bend"), to_bends


def _add_places(design: xr.Dataset) -> None:
    """The spatial terms' ranges, and the plots at which the gate reads the predictions."""
    ranges_m, sites = np.empty(0), site_coordinates(design)
    if model_of(design).spatial:
        least, longest = json.loads(design.attrs["priors"])["range_m"]
        spacing = np.median(KDTree(sites).query(sites, k=2)[0][:, 1])
        shortest = max(least, _SPACINGS_IN_SHORTEST_RANGE * spacing, 1.0)
        ranges_m = np.geomspace(shortest, max(longest, 4 * shortest), _RANGES)
        # Without a range of a stand's size, stands' own patterns would be averaged away as patches.
        stand_m = max(_STAND_RANGE_M, 0 if np.isclose(least, spacing) else least)
        if shortest > 2 * stand_m:
            ranges_m[:2] = stand_m, max(shortest, np.sqrt(stand_m * ranges_m[-1]))
            design.attrs["stand_range_m"] = stand_m
    design["range_m"] = "range", ranges_m
    # The sites are ordered so that the first are far apart.
    first_at_site = np.unique(design["plot_site"].values, return_index=True)[1]
    design["probe_plot"] = "probe", first_at_site[:_PROBES]


def _add_composition(design: xr.Dataset) -> None:
    kinds, counts = ("group", "dbh_class"), design["count"].transpose("group", "dbh_class", "plot")
    shares = counts.values.sum(axis=2) + 1 / counts[..., 0].size
    shares /= shares.sum()
    by_class, by_group = _class_basal_area_m2(design)
    loadings, blocks = composition_loadings(shares, np.log(by_class) / 2)
    design["pooled_share"], design["class_basal_area_m2"] = (kinds, shares), (kinds, by_group)
    design["row_loading"], design["row_block"] = (("row", *kinds), loadings), ("row", blocks)


def _class_basal_area_m2(design: xr.Dataset) -> tuple[NDArray, NDArray]:
    """One stem's, by class and by group and class. A wide class's is far from its midpoint's."""
    place = design["stem_group"].values, design["stem_class"].values
    per_ha, sums = design["stem_trees_per_ha"].values, np.zeros((3, *design["count"].shape[1:]))
    amounts = (
        design["stem_count"].values,
        per_ha,
        per_ha * stem_basal_area_m2(design["stem_dbh_cm"]),
    )
    for total, amount in zip(sums, amounts, strict=True):
        np.add.at(total, place, amount)

    def leaning(stems: NDArray, trees: NDArray, area: NDArray, broader: NDArray) -> NDArray:
        own = area / np.where(trees > 0, trees, 1)
        return (stems * own + _BORROWED_STEMS * broader) / (stems + _BORROWED_STEMS)

    stems, trees, area = sums
    pooled = stems.sum(axis=0), trees.sum(axis=0), area.sum(axis=0)
    by_class = leaning(*pooled, stem_basal_area_m2(midpoints_cm(design)))
    return by_class, leaning(stems, trees, area, by_class)


def plot_area_ha(design: xr.Dataset, exposure_ha: NDArray) -> NDArray[np.float64]:
    """For a nested plot or a prism, the area on which basal area is tallied on the whole."""
    return np.asarray(1 / (design["area_weight"].values / exposure_ha).sum(axis=(1, 2)))


def _add_totals(design: xr.Dataset) -> None:
    exposure = design["exposure_ha"].transpose("plot", "group", "dbh_class").values
    weights = design["count"].sum("plot").values / exposure.sum(axis=0)
    weights *= design["class_basal_area_m2"].values
    design["area_weight"] = ("group", "dbh_class"), weights / weights.sum()
    area_ha = plot_area_ha(design, exposure)
    design["patches"], design.attrs["patch_ha"] = ("plot", area_ha / area_ha.mean()), area_ha.mean()

    stem_m2 = stem_basal_area_m2(design["stem_dbh_cm"].values)
    treeless = _per_plot(design, stem_m2) == 0
    columns = [(_per_plot(design, own), ~treeless) for own in (stem_m2, np.ones(len(stem_m2)))]
    class_values, modelled = mean_stem_values(design, Findings()), []
    for number in range(class_values.shape[2]):
        values = design["stem_value"].values[:, number]
        if (values > 0).any() and not (values < 0).any():
            columns.append(_value_totals(design, values, class_values[..., number]))
            modelled.append(number)
    totals, known = (np.column_stack(parts) for parts in zip(*columns, strict=True))
    censored = (totals == 0) & (known | (np.arange(len(columns)) == 0))
    names = [*TOTALS, *(f"{design['value'].values[number]} per ha" for number in modelled)]
    design.coords["total"] = names
    for name, values in {
        "root_total": np.sqrt(totals),
        "known": known & ~censored,
        "censored": censored,
    }.items():
        design[name] = ("plot", "total"), values
    design["total_value"] = "total", [-1] * len(TOTALS) + modelled
    design["class_value"] = ("group", "dbh_class", "value"), class_values


def _add_weights(design: xr.Dataset) -> None:
    """The link's scale, the weights that centre f, and how fast the tallies renew."""
    layout, roots, known = Layout(design), design["root_total"].values, design["known"].values
    area_ha, censored = (
        design["patches"].values * design.attrs["patch_ha"],
        design["censored"].values,
    )
    weights = area_ha[:, None] * (known | censored | censored[:, :1]) + 1e-12
    mean = np.average(roots, 0, weights)
    sd = np.maximum(np.sqrt(np.average((roots - mean) ** 2, 0, weights)), 0.01 * mean)
    design["root_mean"], design["root_sd"] = ("total", mean), ("total", sd)
    visits = np.bincount(layout.plot_number)[layout.plot_number]
    design["total_weight"] = "plot", area_ha * known[:, 0] / visits
    counts = tallies(layout)[0]
    by_group = counts.reshape(design.sizes["group"], -1, len(roots)).sum(axis=1)
    design.attrs["group_turnover"] = turnover(by_group, layout.visits)
    design.attrs["class_turnover"] = turnover(counts, layout.visits)


def _value_totals(
    design: xr.Dataset, values: NDArray, by_class: NDArray
) -> tuple[NDArray, NDArray]:
    """A stem without a value has its class's mean, raised or lowered as its plot's others are."""
    usual, measured = by_class[design["stem_group"], design["stem_class"]], np.isfinite(values)
    found, expected = (_per_plot(design, np.where(measured, own, 0)) for own in (values, usual))
    ratio = np.divide(found, expected, out=np.ones(len(found)), where=expected > 0)
    totals = found + ratio * _per_plot(design, np.where(measured, 0, usual))
    return totals, _per_plot(design, measured) > 0
