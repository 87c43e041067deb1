"""Read Excel workbooks."""

import io
from contextlib import closing
from itertools import zip_longest
from pathlib import Path

import pandas as pd

from effmod.files._grid import TOP_ROWS, header_row, trim
from effmod.files._numbers import MISSING_TEXT, is_number
from effmod.files._stored import Request, Stored, choose_part, require


def read_excel(request: Request) -> Stored:
    path, sheet, _, notes = request
    # Not through pandas, which turns errors such as #DIV/0! into missing values.
    pages = _xls_rows(path) if path.suffix.lower() == ".xls" else _xlsx_rows(path)
    sheets = {
        name: pd.DataFrame(dict(enumerate(zip_longest(*rows))), dtype=object)
        for name, rows in pages.items()
    }
    grid = choose_part(sheets, sheet, "sheet", _holds_numbers, notes)
    top = _top(grid)
    start = header_row(top, notes)
    body = grid.iloc[start + 1 :].set_axis(range(start + 2, len(grid) + 1))
    return Stored(trim(body, top[start]).apply(_one_type))


def _xlsx_rows(path: Path) -> dict[str, list]:
    openpyxl = require("openpyxl", "Reading Excel files")
    with closing(openpyxl.load_workbook(path, read_only=True, data_only=True)) as book:
        for page in book.worksheets:
            page.reset_dimensions()  # some programs store a wrong size
        return {page.title: list(page.values) for page in book.worksheets}


def _xls_rows(path: Path) -> dict[str, list]:
    xlrd = require("xlrd", "Reading .xls files")
    book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO())
    converters = {
        xlrd.XL_CELL_NUMBER: lambda value: int(value) if value % 1 == 0 else value,
        xlrd.XL_CELL_DATE: lambda value: xlrd.xldate_as_datetime(value, book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }
    return {
        page.name: [[converters.get(c.ctype, str)(c.value) for c in row] for row in page.get_rows()]
        for page in book.sheets()
    }


def _top(grid: pd.DataFrame) -> list[list[str]]:
    rows = grid.head(TOP_ROWS).to_numpy().tolist()
    return [["" if pd.isna(entry) else str(entry).strip() for entry in row] for row in rows]


def _holds_numbers(grid: pd.DataFrame) -> bool:
    rows = [row for row in _top(grid) if sum(map(bool, row)) > 1]
    return sum(any(map(is_number, row)) for row in rows) > 1


def _one_type(column: pd.Series) -> pd.Series:
    """Give a column of a sheet the one type that its entries share, or else make it text."""
    present = column.mask(column.isin(MISSING_TEXT))
    kind = pd.api.types.infer_dtype(present, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float"):
        return pd.to_numeric(present)
    if kind in ("datetime", "date"):
        return pd.to_datetime(present)
    return column.map(_entry_text, na_action="ignore").astype(object)


def _entry_text(entry: object) -> str:
    text = str(entry)
    # A true 1.234 among text entries must not pass for a thousand.
    return f"{text}0" if isinstance(entry, float) and text[-4:-3] == "." else text
