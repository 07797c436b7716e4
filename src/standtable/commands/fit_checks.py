"""What would stop a fit, as far as it shows without reading the point clouds."""

import xarray as xr

from standtable.covariates.plot_values import values_at_plots
from standtable.covariates.sources import Sources
from standtable.models.dynamic.identification import check_identified
from standtable.models.scaling import has_values, learn_scaling, with_covariates
from standtable.study.errors import Findings, InputError
from standtable.study.limits import MIN_FITTED_PLOTS
from standtable.study.model_keys import Model
from standtable.study.schema import Study
from standtable.study.wording import counted

# With more plots, reading the rasters at them takes more than seconds, and is left to the run.
_MOST_PLOTS_TO_SAMPLE = 5000


def check_fits(study: Study, inventory: xr.Dataset, findings: Findings) -> None:
    plots = inventory.isel(plot=~inventory["holdout"].values)
    if not (stocked := plots["count"].any(["plot", "dbh_class"])).all():
        findings.problems += [
            f"groups.{group} has no stems on the fitted plots, so it cannot be fitted. Check its "
            "species codes, merge it with another group, or remove it."
            for group in plots["group"].values[~stocked.values]
        ]
    used = {name for model in study.candidates.values() for name in model.all_covariates}
    rasters = {name: raster for name, raster in study.rasters.items() if name in used}
    values = xr.Dataset(coords={"plot": plots["plot"]})
    if rasters and plots.sizes["plot"] <= _MOST_PLOTS_TO_SAMPLE:
        # The check of the covariates tells what is wrong with a raster itself.
        with Findings().collecting():
            values = values_at_plots(plots, Sources(None, rasters, []))
    for name, model in study.candidates.items():
        with findings.collecting():
            _check_model(name, model, plots.isel(group=stocked.values), values, findings)


def _check_model(
    name: str, model: Model, plots: xr.Dataset, values: xr.Dataset, findings: Findings
) -> None:
    names = [covariate for covariate in model.all_covariates if covariate in values]
    present = has_values(values, names, "plot")
    plots, values = plots.isel(plot=present), values.isel(plot=present)
    size, covariates = plots.sizes["plot"], len(model.all_covariates)
    if size < (fewest := max(MIN_FITTED_PLOTS, covariates + 3)):
        raise InputError(
            f"models.{name}: too few plots, since it needs {fewest} and only {size} can be fitted. "
            "Hold out fewer, add plots, or drop covariates."
        )
    if size < 3 * (covariates + 3):
        findings.warnings.append(
            f"models.{name}: {size} fitted plots will say little about a model with "
            f"{counted(covariates, 'covariate')}. Hold out fewer, or add plots."
        )
    scaling = learn_scaling(values, names, name, model.squared)
    check_identified(
        name, model, with_covariates(plots[["count"]], model, scaling, values), Findings()
    )
