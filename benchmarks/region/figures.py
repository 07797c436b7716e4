"""What the region's runs cost, and how near they came to the truth."""

from pathlib import Path

import openpyxl
import pandas as pd
import rasterio

from benchmarks.common import print_table
from benchmarks.region.inputs import LOGS

STATE_KM2, STATE_CORES = 100_000, 200
_SPREAD = ["cover_cells", "find_species", "map_tile", "draw_share", "draw_stands", "write_rows"]
_SINGLE = ["deal_stands", "join_stands", "write_stands", "write_report"]
_BESIDE_THE_FIT = ["tile_covariates", "overlay_stands"]


def print_costs(jobs: pd.DataFrame, out: Path) -> None:
    total = jobs["seconds"].sum()
    rules = jobs.groupby("rule", sort=False).agg(
        jobs=("seconds", "size"),
        seconds=("seconds", "sum"),
        share=("seconds", lambda seconds: 100 * seconds.max() / total),
        peak=("peak_mb", "max"),
    )
    print_table(("Rule", "Jobs", "CPU s", "Largest job, % of all", "Peak MB"), rules.itertuples())
    print(f"{total:,.0f} CPU s in all.")
    print(f"{rules['peak'].idxmax()} needs the most: {rules['peak'].max():,.0f} MB (goal 4,096).")
    print(f"The report has {(out / 'report.html').stat().st_size / 2**20:.1f} MB (goal 25).")
    workbook = out / "stands/stands.xlsx"
    sheets = openpyxl.load_workbook(workbook, read_only=True)
    print(
        f"The workbook has {workbook.stat().st_size / 2**20:.1f} MB, and opens with "
        + ", ".join(f"{sheet.title} ({sheet.max_row:,} rows)" for sheet in sheets)
    )


def print_accuracy(truth: Path, out: Path) -> None:
    logs = pd.read_csv(out / "stands/products.csv").query("quantity == 'basal_area_m2_ha'")
    logs = logs.assign(quantity=LOGS, group=logs["product"])
    rows = pd.concat([pd.read_csv(out / "stands/totals.csv"), logs]).merge(pd.read_csv(truth))
    rows["inside"] = 100 * rows["true"].between(rows["lower"], rows["upper"])
    rows["inside_50"] = 100 * rows["true"].between(rows["lower_50"], rows["upper_50"])
    rows["absent"] = 100 * ((rows["true"] == 0) & (rows["lower"] > 0))
    whole = rows[rows["level"] == "whole"].sort_values("quantity", kind="stable")
    whole["error"] = 100 * (whole["mean"] / whole["true"] - 1)
    print_table(
        ("Whole area", "Group", "Truth", "Mean", "Error, % (goal 2 for all)", "2.5%", "97.5%"),
        whole[["quantity", "group", "true", "mean", "error", "lower", "upper"]].values,
    )
    rows["of"] = rows["group"].where(rows["group"] == "all", "each group")
    table, shares = [], ["inside", "inside_50", "absent"]
    for labels, own in rows[rows["level"] != "whole"].groupby(["level", "of", "quantity"]):
        error = ((own["mean"] - own["true"]) ** 2).mean() ** 0.5 / own["true"].mean()
        table.append((*labels, len(own), 100 * error, *own[shares].mean()))
    header = "Level", "Of", "Quantity", "Figures", "RMSE, %", "% in the 95% interval", "In the 50%"
    print_table((*header, "Missed by being absent"), table)


def print_growth(tenth: pd.DataFrame, whole: pd.DataFrame) -> None:
    rules = [*_BESIDE_THE_FIT, *_SPREAD, "mosaic", *_SINGLE]
    longest = [jobs.groupby("rule")["seconds"].max().reindex(rules) for jobs in (tenth, whole)]
    chains = [jobs["after_fit"].max() for jobs in (tenth, whole)]
    print_table(
        ("The longest job, CPU s", "A tenth of the area", "All of it"),
        [*pd.concat(longest, axis=1).itertuples(), ("The longest chain after the fit", *chains)],
    )
    print(f"That chain grows {chains[1] / chains[0]:.2f}-fold (goal 2).")


def print_state(jobs: pd.DataFrame, tenth: pd.DataFrame | None, km2: float, out: Path) -> None:
    """The single jobs are shown only beside a `tenth`, which tells their fixed costs."""
    times, work = STATE_KM2 / km2, jobs.groupby("rule")["work"].sum()
    minutes = work * times / 60
    if tenth is not None:
        small = tenth.groupby("rule")["work"].sum()
        for rule in {"deal_stands", "join_stands"} & set(small.index):
            minutes[rule] = (small[rule] + (work[rule] - small[rule]) / 0.9 * times) / 60
        # It is drawn from the maps' overviews, and has no map of over 20,000 stands.
        minutes["write_report"] = work["write_report"] / 60
    bands = [_bands(path) for path in (out / "maps").rglob("*.tif")]
    rows = [
        *((rule, STATE_CORES) for rule in ["tile_covariates", *_SPREAD]),
        ("mosaic", sum(bands) / max(bands)),
        *((rule, 1) for rule in ["overlay_stands", *_SINGLE] if tenth is not None),
    ]
    print(
        f"\nAn extrapolation, {times:,.0f}-fold, to a US state of {STATE_KM2:,} km² at 25 m, with "
        f"as many draws and with stands of the same size. {' and '.join(_BESIDE_THE_FIT)} do not "
        "wait for the fit."
    )
    print_table(
        ("Rule", "CPU hours", f"Minutes on {STATE_CORES} cores"),
        [(rule, minutes[rule] / 60, minutes[rule] / cores) for rule, cores in rows if rule in work],
    )


def _bands(path: Path) -> int:
    with rasterio.open(path) as raster:
        return int(raster.count)
