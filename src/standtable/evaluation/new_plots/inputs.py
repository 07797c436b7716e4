"""The user's files that limit the new plots and weigh the stands."""

import numpy as np
import shapely
from numpy.typing import NDArray

from standtable.files.numbers import column_mark, readings
from standtable.files.polygons import read_polygons
from standtable.prediction.stands.areas import read_stands
from standtable.study.errors import Findings, InputError
from standtable.study.new_plot_keys import NewPlots
from standtable.study.schema import Study
from standtable.study.wording import quoted


def read_limits(keys: NewPlots, crs: str) -> dict[str, shapely.Geometry]:
    """Those of `within` and `exclude` that are given."""
    return {
        key: read_polygons(path, crs, key=f"new_plots.{key}").union_all()
        for key, path in (("within", keys.within), ("exclude", keys.exclude))
        if path
    }


def stand_weights(study: Study, crs: str) -> NDArray[np.float64]:
    """From the column `new_plots.weights`, in the order of `read_stands`."""
    assert study.stands
    assert study.new_plots
    column = study.new_plots.weights
    labels = read_stands(study.stands.model_copy(update={"group_by": [column]}), crs, Findings())
    texts = labels[column].tolist()
    read = [readings(text) for text in texts]
    mark = column_mark(texts, read, "point") or "point"
    weights = np.array([own.get(mark, np.nan) for own in read])
    if len(faulty := labels[column][~(np.isfinite(weights) & (weights >= 0))]):
        raise InputError(
            f"new_plots.weights: in {study.stands.path.name}, stand {faulty.index[0]} has "
            f"{quoted(faulty.iloc[0])} under {column}. Give every stand a number, 0 or more."
        )
    return np.asarray(weights)
