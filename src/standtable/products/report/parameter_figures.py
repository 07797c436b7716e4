"""Figures of the mapped model's posterior: its form's own, and the chains that mixed worst."""

from standtable.files.gallery import (
    Gallery,
    look,
    panels,
    short,
)
from standtable.models.form import form_of
from standtable.models.posterior import gated_draws
from standtable.products.report.results import Results

_TRACES = 6


def draw_parameter_figures(results: Results, gallery: Gallery) -> None:
    with results.open_group(results.mapped_fit, "constant_data") as design:
        form_of(design).draw_figures(design, results.posterior, gallery, results.units)
    _traces(results, gallery)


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
        f"The parameters of {results.mapped} that mixed worst, one colour a chain. Scales are "
        "shown as logarithms, and covariances as correlations. The chains should overlap.",
    )
