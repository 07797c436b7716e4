"""Putting the page together."""

import shutil
import tempfile
from pathlib import Path

import jinja2

from standtable.files.atomic import write_text
from standtable.files.gallery import Gallery, house_style
from standtable.products.report import page_tables as tables
from standtable.products.report import record, verdicts
from standtable.products.report.map_figures import draw_map_figures
from standtable.products.report.parameter_figures import draw_parameter_figures
from standtable.products.report.plot_figures import draw_plot_figures
from standtable.products.report.results import Results
from standtable.products.report.score_figures import draw_score_figures
from standtable.products.report.stand_map import stand_map
from standtable.products.stand_paths import StandPaths

_FIGURES = (draw_plot_figures, draw_score_figures, draw_parameter_figures, draw_map_figures)


def write_report(results: Results, inputs: list[Path], pdal: str | None = None) -> None:
    """Write `report.html` and the folder `figures`. `inputs` are the study's own files."""
    layout, study = results.layout, results.study
    folder = StandPaths(layout).figures
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=layout.root) as scratch, house_style():
        gallery = Gallery(Path(scratch) / folder.name, study.simulated)
        gallery.folder.mkdir()
        for draw in _FIGURES:
            draw(results, gallery)
        shutil.rmtree(folder, ignore_errors=True)
        gallery.folder.rename(folder)

    findings, suspects = results.findings(), tables.suspects(results)
    convergence, unconverged = tables.convergence(results)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"number": tables.number, "count": "{:,}".format}
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    whole = results.stands.isel(stand=-1)
    page = templates.get_template("report.html").render(
        results=results,
        study=study,
        units=results.units,
        figures=gallery.sections,
        facts=findings.facts,
        warnings=verdicts.doubts(results, unconverged, len(suspects.rows)) + findings.warnings,
        plots=results.inventory.sizes["plot"],
        held_out=int(results.inventory["holdout"].sum()),
        stems=int(results.inventory["count"].sum()),
        covered_area=float(whole["covered_ha"]) * results.units.area.factor,
        covered_share=float(whole["covered_share"]),
        headlines=[
            (name, tables.with_interval(values[-1, :, -1]))
            for name, values in tables.total_rows(results)
        ],
        convergence=convergence,
        unconverged=unconverged,
        best_model=verdicts.best_model(results),
        scores={trial: tables.scores(results, trial) for trial in results.trials},
        deviances=tables.deviances(results),
        stand_table=tables.stand_table(results),
        against_plots=tables.against_plots(results),
        suspects=suspects,
        stand_map=stand_map(results) if study.stands else None,
        resolved_study=record.resolved_study(results),
        versions=record.versions(pdal),
        checksums=record.checksums(inputs),
    )
    write_text(layout.report, page)
