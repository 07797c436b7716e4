"""Excel workbooks."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from standtable.files.headers import (
    HEADER_SEARCH_ROWS,
    Request,
    Row,
    TextColumns,
    choose_part,
    collect,
    find_header,
    likely_parts,
)
from standtable.files.labels import as_text
from standtable.study.errors import InputError
from standtable.study.limits import MAX_SHEET_BYTES


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_SHEET_BYTES:
            raise InputError(
                f"{path.name} unpacks to over {MAX_SHEET_BYTES // 10**6} MB, which is the limit "
                "for a workbook. Save the sheet as CSV."
            )
    # openpyxl warns of styles and extensions, which do not touch the values.
    with (
        path.open("rb") as file,
        warnings.catch_warnings(action="ignore"),
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
    ):
        yield book


def sheet_names(path: Path) -> list[str]:
    with _opened(path) as book:
        return [sheet.title for sheet in book.worksheets]


def read_workbook(path: Path, request: Request) -> TextColumns:
    with _opened(path) as book:
        found = {
            sheet.title: find_header(list(islice(_rows(sheet), HEADER_SEARCH_ROWS)), request)
            for sheet in book.worksheets
            if sheet.title in likely_parts(book.sheetnames, request)
        }
        scores = {title: score for title, (score, _) in found.items()}
        title = choose_part(path.name, "sheet", scores, request)
        rows = _rows(book[title])
        header = next(islice(rows, found[title][1], None), (0, []))[1]
        return collect(path.name, header, rows, request)


def _rows(sheet: Any) -> Iterator[Row]:
    # Some programs record a wrong extent, which would cut rows off.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        yield number, [as_text(value) for value in row]
