"""The form `totals_first`: basal area and stems, and then how the groups and classes share them.

Its design adds, to what `Fit` describes:

- `x` (plot, covariate), with the `covariate_*` and `level_name` that `encoding.py` reads;
- `landmark_plot` and `landmark_bend`, which give the non-linear term's columns;
- `range_m`, whose first is also the attribute `stand_range_m` where the plots are far apart;
- `root_total` (plot, total), the roots of the totals per hectare, with whether each is `known` or
  `censored`, their `root_mean` and `root_sd`, and `total_value`: which stem value a total sums;
- `cut`, `cut_year` and `uncut_total`, which `harvests.py` describes, and `plot_stand`;
- with a canopy, what `canopy.py` adds; and with crowns, their table and `plot_canopy`;
- `patches` (plot), the plot's area over the attribute `patch_ha`, which is a₀;
- `row_loading` (row, group, dbh_class), the composition's c, with each field's `row_block`;
- `class_basal_area_m2` and `class_value`: the mean stem of each group and class.

Its prediction draws are the posterior's variables, and `coefficients` (sample, coefficient, total)
and `mix_coefficients` (sample, mix_coefficient, row), in the order of `Layout.terms`. A field is
the sum of its terms, less its `centre` or `mix_centre`. New places add `balance` to α, by group
and perhaps by class, and multiply their totals by `total_balance`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from standtable.models.form import Form
from standtable.models.totals_first.inference import variables
from standtable.models.totals_first.model import encoding, migration
from standtable.models.totals_first.model.terms import Layout
from standtable.study.errors import Findings
from standtable.study.limits import MIN_FITTED_PLOTS
from standtable.study.model_keys import Mcmc, Model

if TYPE_CHECKING:
    from scipy import sparse

    from standtable.files.gallery import Gallery
    from standtable.files.units import Units
    from standtable.models.fit import Fit
    from standtable.models.outlook import Outlook
    from standtable.models.predictor import Places, Predictor
    from standtable.sampling.chains import Sampler

_FITTED_TO = (
    "count", "exposure_ha", "x", "root_total", "known", "patches", "class_basal_area_m2",
    "dbh_min_cm", "plot_site", "site_easting_m", "site_northing_m", "x_shift", "cut",
    "plot_stand", "plot_canopy",
)  # fmt: skip


class TotalsFirst(Form):
    format_version = 3
    sampler_version = 6
    takes_visits = True
    large = ("totals_coefficients", "mix_coefficients")
    advice = "It may help to merge rare groups, to use wider classes, or to raise mcmc.warmup."

    encode = staticmethod(encoding.encode)
    label_draws = staticmethod(variables.label_draws)
    gate_entries = staticmethod(variables.gate_entries)

    def check_plots(
        self, name: str, model: Model, plots: xr.Dataset, covariates: xr.Dataset, findings: Findings
    ) -> None:
        from standtable.models.design import require_plots

        require_plots(name, plots, MIN_FITTED_PLOTS, Findings())

    def complete_design(
        self, design: xr.Dataset, covariates: xr.Dataset, findings: Findings
    ) -> xr.Dataset:
        from standtable.models.totals_first.model.design import complete_design

        return complete_design(design, covariates, findings)

    def canopy_columns(
        self, design: xr.Dataset, covariates: xr.Dataset, bare: NDArray[np.bool_], *, hold: bool
    ) -> NDArray[np.float64]:
        from standtable.models.totals_first.model.crowns import canopy_columns

        return canopy_columns(design, covariates, bare, hold=hold)

    def was_cut(self, design: xr.Dataset, location_m: NDArray) -> NDArray[np.bool_]:
        from standtable.models.totals_first.model.harvests import cut_before_flight

        return cut_before_flight(Layout(design), location_m)

    def migrate(
        self, design: xr.Dataset, draws: xr.Dataset, version: int
    ) -> tuple[xr.Dataset, xr.Dataset]:
        return migration.from_format_2(design, draws) if version == 2 else (design, draws)

    def fitted_to(self, design: xr.Dataset) -> list[NDArray]:
        layout, flight = Layout(design), np.array(design.attrs.get("flight_year", 0))
        fitted = (design[name].values for name in _FITTED_TO if name in design)
        return [*fitted, layout.years, layout.plot_number, flight]

    def large_size(self, design: xr.Dataset) -> int:
        return int(Layout(design).terms[-1].at.stop * (design.sizes["total"] + design.sizes["row"]))

    def sampler(self, design: xr.Dataset, mcmc: Mcmc) -> "Sampler":
        from standtable.models.totals_first.inference.sampler import TotalsFirstSampler

        return TotalsFirstSampler(design, mcmc.warmup_length)

    def prediction_draws(
        self, design: xr.Dataset, kept: xr.Dataset, large: Mapping[str, NDArray]
    ) -> xr.Dataset:
        from standtable.models.totals_first.predict.balance import balanced

        return balanced(design, variables.prediction_draws(design, kept, large))

    def predictor(
        self, fit: "Fit", seed: int, year: float | None = None, since: float | None = None
    ) -> "Predictor":
        from standtable.models.totals_first.predict.predictor import TotalsFirstPredictor

        return TotalsFirstPredictor(fit, seed, year, since)

    def outlook(
        self,
        fit: "Fit",
        seed: int,
        year: float | None,
        quantity: str,
        points: "Places",
        hectares: "sparse.csr_array",
        places: "Places",
        inside: "sparse.csr_array",
    ) -> "Outlook":
        from standtable.models.totals_first.predict.preposterior import outlook

        return outlook(fit, seed, year, quantity, points, hectares, places, inside)

    def draw_figures(
        self, design: xr.Dataset, posterior: xr.Dataset, gallery: "Gallery", units: "Units"
    ) -> None:
        from standtable.models.totals_first.figures import draw_figures

        draw_figures(design, posterior, gallery, units)


FORM = TotalsFirst()
