"""The tutorial's forest, without a study file: `python -m standtable.simulation FOLDER`."""

import argparse
from pathlib import Path

from standtable.simulation.small import write_small_study

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description="Write a small simulated forest as a user's files."
    )
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if folder.exists() and (folder.is_file() or any(folder.iterdir())):
        parser.error(f"{folder} is not an empty folder; name a new one")
    write_small_study(folder, plot_count=40).unlink()
    print(f"Wrote a simulated forest to {folder}.")
