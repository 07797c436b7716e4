import errno
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from standtable.files.atomic import replacing, scratch_folder
from standtable.files.layout import file_name
from standtable.files.output_tables import read_output_table, write_table

ODD_NAMES = [
    "=1+1",
    "-x",
    "@a",
    "'=b",
    "NA",
    "007",
    "-5",
    "a,b",
    "../x",
    "..",
    "a/b",
    "%2F",
    "é {1}",
]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(path) as partial:
        partial.write_text("half")
        partial.write_text(str(1 / 0))
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("table.csv", "old")]


@pytest.mark.parametrize("written", [0, 10])
def test_a_full_disk_is_seen_before_what_filled_it_is_removed(tmp_path, monkeypatch, written):
    def usage(_):
        is_filled = any(file.stat().st_size for file in tmp_path.rglob("*.tif"))
        return SimpleNamespace(free=0 if is_filled else 10**9)

    monkeypatch.setattr(shutil, "disk_usage", usage)
    with (
        pytest.raises(OSError if written else RuntimeError) as caught,
        replacing(tmp_path / "map.tif"),
        scratch_folder(tmp_path) as scratch,
    ):
        (scratch / "draft.tif").write_bytes(bytes(written))
        raise RuntimeError("IO error writing tag data")
    assert not written or caught.value.errno == errno.ENOSPC
    assert not list(tmp_path.iterdir())


def test_labels_come_back_as_written_and_none_starts_a_formula(tmp_path):
    table = pd.DataFrame({"group": ODD_NAMES, "dbh_max_cm": np.inf})
    write_table(tmp_path / "t.csv", table)
    assert list(read_output_table(tmp_path / "t.csv", ("group",))["group"]) == ODD_NAMES
    raw = pd.read_csv(tmp_path / "t.csv", dtype=str, keep_default_na=False)
    assert [text for text in raw["group"] if text[0] in "=+-@"] == ["-5"]
    assert set(raw["dbh_max_cm"]) == {""}


def test_names_become_distinct_files_inside_their_folder(tmp_path):
    paths = {(tmp_path / file_name(name)).resolve() for name in ODD_NAMES}
    assert len(paths) == len(ODD_NAMES)
    assert {path.parent for path in paths} == {tmp_path.resolve()}
