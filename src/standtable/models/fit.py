"""A fitted model, as `posterior.nc` holds it."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import xarray as xr

from standtable.files.netcdf import read_dataset
from standtable.study.errors import InputError
from standtable.study.model_keys import Model, Priors

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Fit:
    """All that prediction needs: the groups `constant_data` and `prediction_draws`.

    `design` is the inventory of the fitted plots, with their stems, and also:

    - `x` (plot, covariate): the standardised covariates, the intercept first, with the
      `covariate_*` variables that `model.covariates.standardise` reads;
    - `uses` (group, covariate): which of them a group has;
    - `site_easting_m`, `site_northing_m` (site): the distinct locations, in max-min order, and
      `plot_site` (plot), an index into them;
    - the attributes `name`, `model` and `priors` (JSON), `waveform` (JSON: the `lidar` keys that
      shaped its percentiles), and `reference_area_ha`, the a₀ of overdispersion.

    `draws` has the dimension `sample`, evenly spaced over all chains. With λ in trees/ha,
    log λ[i, j] = x'beta[i, j] + Σ_{l ≤ j} Σ_k loadings[l, i, k] fields[l, k] (+ plot_effect[i]):

    - `beta` (sample, group, dbh_class, covariate), 0 where a group lacks the covariate;
    - if spatial, `loadings` (sample, dbh_class, group, field), the paper's A; `phi` (sample,
      dbh_class, field), per metre; and `fields` (sample, dbh_class, field, site), the unit
      processes v;
    - under the negative binomial, `dispersion` (sample, group): the size is k·a/a₀ on an area a;
    - with a plot effect, `plot_effect_cv` (sample, group), c, and `plot_effect` (sample, group,
      plot). On an area a the effect is N(−s²/2, s²) with s² = log(1 + c²·a₀/a), so that its
      exponential has mean 1 and the variance of an average of independent patches.

    Its attribute `fit_id` tells this fit from any other.
    """

    design: xr.Dataset
    draws: xr.Dataset

    @classmethod
    def from_tree(cls, tree: xr.DataTree) -> "Fit":
        return cls(tree["constant_data"].to_dataset(), tree["prediction_draws"].to_dataset())

    @cached_property
    def model(self) -> Model:
        return Model.model_validate_json(self.design.attrs["model"])

    @cached_property
    def priors(self) -> Priors:
        """With `range_m` always set."""
        return Priors.model_validate_json(self.design.attrs["priors"])


def load_fit(path: str | Path) -> Fit:
    """Open a saved `posterior.nc`."""
    return Fit(read_design(Path(path)), read_dataset(Path(path), "prediction_draws"))


def read_design(path: Path) -> xr.Dataset:
    """A saved fit's design, once the file is known to be a fit that can be used."""
    try:
        attrs = read_dataset(path).attrs
        if (version := attrs["standtable_format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path}: this fit has format version {version}, and this release of standtable "
                f"reads up to version {FORMAT_VERSION}. Upgrade standtable."
            )
        if not attrs["converged"]:
            raise InputError(
                f"{path}: these chains did not pass the gate, so nothing is predicted from them. "
                "Raise mcmc.max_draws and run their study again."
            )
        return read_dataset(path, "constant_data")
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Name a run's posterior.nc.") from None
    except (OSError, KeyError):
        raise InputError(
            f"{path}: this is not a whole fit saved by standtable. Name a run's posterior.nc."
        ) from None
