"""The files that the example is made of."""

from pathlib import Path

from standtable.files.layout import Layout
from standtable.simulation.layout import NOTICE, PLOTS_FILE, TREES_FILE, UNITS_FILE, cloud_tiles


def example_files(layout: Layout) -> list[Path]:
    """Absolute, like every path in a study: Snakemake matches files by their spelling."""
    names = [PLOTS_FILE, TREES_FILE, UNITS_FILE, NOTICE, *(tile.name for tile in cloud_tiles())]
    return [layout.root.absolute() / "example" / name for name in names]
