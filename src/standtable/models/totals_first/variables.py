"""The chains' draws under their names, and those of them that the gate reads."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.inventory.stem_sizes import quadratic_mean_cm
from standtable.models.totals_first.layout import Layout
from standtable.models.totals_first.rows import BLOCKS

_POSITIVE = ("scale", "patch_sd", "staleness", "patch_drift", "mix_scale", "walk_scale")
_GATED = (
    *_POSITIVE, "intercept", "on_basal_area", "on_stems", "patch_widening", "log_share",
    "probe_root", "probe_log_share", "probe_diameter_cm",
)  # fmt: skip


def label_draws(design: xr.Dataset, draws: Mapping[str, NDArray]) -> xr.Dataset:
    layout = Layout(design)
    terms = [term.name for term in layout.terms]
    posterior = xr.Dataset(
        coords={name: design[name].values for name in ("total", "group", "dbh_class")}
        | {"term": terms[: draws["totals_scale"].shape[2]]}
        | {"probe": design["plot"].values[design["probe_plot"].values]}
    )

    def add(name: str, values: NDArray, *dims: str) -> None:
        posterior[name] = ("chain", "draw", *dims), values.astype(np.float32)

    add("scale", draws["totals_scale"], "term", "total")
    add("patch_sd", draws["totals_patch"], "total")
    add("intercept", draws["totals_intercept"], "total")
    add("centre", draws["totals_centre"], "total")
    slopes = np.triu(draws["totals_slope"], 1)
    add("on_basal_area", slopes[:, :, 0], "total")
    add("on_stems", slopes[:, :, 1], "total")
    if "year" in design and "flight_year" in design.attrs:
        add("staleness", draws["totals_staleness"], "total")
    if layout.has_time:
        add("patch_drift", draws["totals_drift"], "total")
        add("patch_widening", draws["totals_widening"], "total")
    y = draws["totals_probes"] + draws["totals_intercept"][:, :, None]
    for earlier in range(2):
        y = y + y[..., earlier, None] * slopes[:, :, None, earlier]
    add("probe_root", design["root_mean"].values + design["root_sd"].values * y, "probe", "total")
    if not design.sizes["row"]:
        return posterior

    blocks = [block for block in BLOCKS if block in design["row_block"].values]
    posterior.coords.update({"mix_term": terms, "block": blocks})
    add("mix_scale", draws["mix_scale"], "mix_term", "block")
    add("mix_centre", draws["mix_centre"], "row")
    if np.isfinite(design["dbh_max_cm"].values).sum() > 2:
        add("walk_scale", draws["mix_walk"])
    alpha = draws["mix_alpha"] - np.logaddexp.reduce(draws["mix_alpha"], axis=2, keepdims=True)
    cells = design.sizes["group"], design.sizes["dbh_class"]
    add("log_share", alpha.reshape(*alpha.shape[:2], *cells), "group", "dbh_class")
    rows = design["row_loading"].values.reshape(design.sizes["row"], -1)
    stem_m2, by_group, diameters = design["class_basal_area_m2"].values.ravel(), [], []
    for f in np.moveaxis(draws["mix_probes"], 2, 0):
        logits = alpha + f @ rows
        shares = np.exp(logits - logits.max(axis=2, keepdims=True))
        sums = shares.reshape(*shares.shape[:2], *cells).sum(axis=3) + 1e-300
        by_group.append(np.log(sums / sums.sum(axis=2, keepdims=True)))
        diameters.append(quadratic_mean_cm(sums.sum(axis=2), shares @ stem_m2))
    if cells[0] > 1:
        add("probe_log_share", np.stack(by_group, axis=2), "probe", "group")
    if cells[1] > 1:
        add("probe_diameter_cm", np.stack(diameters, axis=2), "probe")
    return posterior


def gate_entries(posterior: xr.Dataset) -> Iterator[tuple[str, NDArray]]:
    """Every scale, as its logarithm; every intercept and slope; and the predictions at probes."""
    for name in (name for name in _GATED if name in posterior):
        variable = posterior[name]
        labels, values = [variable[dim].values for dim in variable.dims[2:]], variable.values
        for index in np.ndindex(values.shape[2:]):
            if (column := values[(..., *index)]).any():  # A total has no slope on a later one.
                place = ", ".join(str(label[i]) for label, i in zip(labels, index, strict=True))
                label = f"{name}[{place}]" if place else name
                yield label, np.log(np.maximum(column, 1e-30)) if name in _POSITIVE else column


def prediction_draws(
    design: xr.Dataset, kept: xr.Dataset, large: Mapping[str, NDArray]
) -> xr.Dataset:
    prediction = kept.drop_dims("probe")
    prediction["coefficients"] = ("sample", "coefficient", "total"), large["totals_coefficients"]
    if design.sizes["row"]:
        dims = "sample", "mix_coefficient", "row"
        prediction["mix_coefficients"] = dims, large["mix_coefficients"]
    return prediction
