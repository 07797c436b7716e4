"""What the region's runs cost, and how near they came to the truth."""

from pathlib import Path

import openpyxl
import pandas as pd

from benchmarks.common import print_table

STATE_KM2, STATE_CORES = 100_000, 200
_BY_CELL = ["tile_covariates", "map_tile", "draw_share", "draw_stands"]
_WHOLE = ["mosaic", "deal_stands", "join_stands", "write_stands", "write_report", "snakemake"]
_OF_STANDS = [
    "deal_stands",
    "draw_share",
    "draw_stands",
    "join_stands",
    "write_stands",
    "write_report",
]


def print_costs(jobs: pd.DataFrame, out: Path) -> None:
    total = jobs["seconds"].sum()
    rules = jobs.groupby("rule", sort=False).agg(
        jobs=("seconds", "size"),
        seconds=("seconds", "sum"),
        share=("seconds", lambda seconds: 100 * seconds.max() / total),
        peak=("peak_mb", "max"),
    )
    print_table(("Rule", "Jobs", "CPU s", "Largest job, % of all", "Peak MB"), rules.itertuples())
    largest = rules["share"].drop(["chain", "snakemake"], errors="ignore")
    print(f"{total:,.0f} CPU s in all.")
    print(f"Chains apart, the largest job is {largest.idxmax()}: {largest.max():.1f}% (goal 10%).")
    print(f"{rules['peak'].idxmax()} needs the most: {rules['peak'].max():,.0f} MB (goal 4,096).")
    print(f"The report has {(out / 'report.html').stat().st_size / 2**20:.1f} MB (goal 25).")
    workbook = out / "stands/stands.xlsx"
    sheets = openpyxl.load_workbook(workbook, read_only=True)
    print(
        f"The workbook has {workbook.stat().st_size / 2**20:.1f} MB, and opens with "
        + ", ".join(f"{sheet.title} ({sheet.max_row:,} rows)" for sheet in sheets)
    )


def print_accuracy(truth: Path, out: Path) -> None:
    rows = pd.read_csv(out / "stands/totals.csv").merge(pd.read_csv(truth))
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


def print_ratios(what: str, tenth: pd.DataFrame, whole: pd.DataFrame) -> None:
    """Of the rules that depend on the cells or the stands. A small area's one job for the stands is
    compared with those that draw a large one's."""
    rules = _OF_STANDS if what == "stands" else [*_BY_CELL, *_OF_STANDS, "mosaic"]
    small, large = (
        jobs[jobs["rule"].isin(rules)]
        .replace({"rule": {"draw_stands": "draw_share"}})
        .groupby("rule", sort=False)
        .agg({"seconds": "sum", "peak_mb": "max"})
        for jobs in (tenth, whole)
    )
    print_table(
        (f"Ten times the {what}", "Times the CPU s (goal 11)", "Times the memory (goal 1.25)"),
        [
            *(large / small).dropna().itertuples(),
            ("all", large["seconds"].sum() / small["seconds"].sum(), ""),
        ],
    )


def print_state(jobs: pd.DataFrame, km2: float) -> None:
    def hours(rules: pd.Series) -> float:
        return jobs["seconds"][rules].sum() / 3600

    times, rule = STATE_KM2 / km2, jobs["rule"]
    by_cell, whole = hours(rule.isin(_BY_CELL)) * times, hours(rule.isin(_WHOLE)) * times
    fit = hours(~rule.isin(_BY_CELL + _WHOLE))
    print(
        f"\nAn extrapolation, {times:,.0f}-fold, to a US state of {STATE_KM2:,} km² at 25 m, with "
        f"as many plots and with stands of the same size: {by_cell + whole + fit:,.0f} CPU hours. "
        f"On {STATE_CORES} cores, tiles and stands take {by_cell / STATE_CORES:.1f} h, the fit and "
        f"its scores at most {fit:.1f} h, and the single jobs that plan, join and write at most "
        f"{whole:.1f} h."
    )
