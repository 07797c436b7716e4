"""Four plots and seven stems, few enough to tally in the head."""

import json

import pytest
import yaml

from standtable.inventory.tally import tally
from standtable.study.errors import InputError
from standtable.study.loading import load_study

PLOTS = """\
plot_id,x,y
1,530000.5,4966000.25
2,530100.5,4966000.25
3,530000.5,4966100.25
10,530100.5,4966100.25
"""
TREES = """\
plot_id,species,dbh,status
1,PIAB,12.5,live
1,PIAB,20,live
1,Hêtre,29.9,live
2,PIAB,45.5,live
2,NA,10,live
10,Hêtre,31.25,live
10,Hêtre,19.99,live
"""
# Plots 1, 2, 3 and 10; spruce and other; from 10, 20 and 30 cm.
COUNTS = [
    [[1, 1, 0], [0, 1, 0]],
    [[0, 0, 1], [1, 0, 0]],
    [[0, 0, 0], [0, 0, 0]],
    [[0, 0, 0], [1, 0, 1]],
]
STUDY = {
    "crs": "EPSG:26919",
    "plots": {"path": "plots.csv", "area_ha": 0.05},
    "trees": {"path": "trees.csv"},
    "groups": {"spruce": ["PIAB"], "other": "rest"},
    "classes": {"min_cm": 10, "width_cm": 10, "count": 3},
    "holdout": {"fraction": 0},
}


def write_study(folder, plot_text=PLOTS, tree_text=TREES, **overrides):
    for name, text in [("plots.csv", plot_text), ("trees.csv", tree_text)]:
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    (folder / "study.yaml").write_text(yaml.safe_dump(STUDY, sort_keys=False))
    return load_study(folder / "study.yaml", overrides=overrides)


def tallied(folder, *texts, **overrides):
    return tally(write_study(folder, *texts, **overrides))


def refusal(folder, *texts, **overrides):
    with pytest.raises(InputError) as caught:
        tallied(folder, *texts, **overrides)
    return str(caught.value)


def told(inventory, kind="warnings"):
    return "\n".join(json.loads(inventory.attrs["findings"])[kind])


def counts(inventory):
    return inventory["count"].values.tolist()
