"""Read Excel, Parquet, Stata, SAS, SPSS and R files through their libraries."""

import io
import warnings
from collections.abc import Callable
from contextlib import closing
from importlib import import_module
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from effmod.data._errors import InputError, some
from effmod.data._layout import TOP_ROWS, Stored, column_names, header_row, trim
from effmod.data._names import find_column
from effmod.data._numbers import MISSING, is_number
from effmod.data._types import Floats

_SHEET = "--sheet (in Python, read_table(..., sheet=...))"

FORMATS = {
    ".xlsx": "Excel",
    ".xlsm": "Excel",
    ".xls": "Excel",
    ".parquet": "Parquet",
    ".pq": "Parquet",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS",
    ".sav": "SPSS",
    ".zsav": "SPSS",
    ".por": "SPSS",
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
}
SIGNATURES = {
    b"PK\x03\x04": "an Excel workbook (.xlsx) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook (.xls)",
    b"PAR1\x15": "a Parquet file (.parquet)",
    b"<stata_dta>": "a Stata file (.dta)",
    b"$FL2@": "an SPSS file (.sav)",
    b"HEADER RECORD*": "a SAS transport file (.xpt)",
    b"\x1f\x8b": "compressed (.csv.gz, .rds or .rda)",
}


def require(library: str, purpose: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return import_module(library)
    except ImportError:
        name = library.partition(".")[0]
        raise InputError(f"{purpose} needs {name}. Install it with: pip install {name}") from None


def read_binary(path: Path, sheet: str | None, encoding: str | None, notes: list[str]) -> Stored:
    kind = FORMATS[path.suffix.lower()]
    try:
        with warnings.catch_warnings():
            # The libraries warn of styles and classes that do not bear on the values.
            warnings.simplefilter("ignore", UserWarning)
            if kind == "Excel":
                return _excel(path, sheet, notes)
            if kind == "R":
                return _r(path, sheet, encoding, notes)
            return _parquet(path) if kind == "Parquet" else _readstat(path, kind, encoding)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"The file cannot be read as {kind} data ({reason}). It is damaged, or its extension "
            "is wrong. Export it again."
        ) from error


def _choose(
    parts: dict[str, Any], sheet: str | None, what: str, usable: Callable, notes: list[str]
) -> Any:
    if sheet is not None:
        return parts[str(find_column(sheet, parts, what))]
    names = [name for name, part in parts.items() if usable(part)] or list(parts)
    if len(names) > 1:
        raise InputError(f"The file has the {what}s {some(names, 20)}. Choose one with {_SHEET}.")
    if len(parts) > 1:
        notes.append(f"Read the {what} {names[0]!r}, the only one that holds a table of numbers.")
    return parts[names[0]]


def _excel(path: Path, sheet: str | None, notes: list[str]) -> Stored:
    # Not through pandas, which turns errors such as #DIV/0! into missing values.
    pages = _xls_rows(path) if path.suffix.lower() == ".xls" else _xlsx_rows(path)
    sheets = {
        name: pd.DataFrame(dict(enumerate(zip_longest(*rows))), dtype=object)
        for name, rows in pages.items()
    }
    grid = _choose(sheets, sheet, "sheet", _holds_numbers, notes)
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
    return [["" if pd.isna(cell) else str(cell).strip() for cell in row] for row in rows]


def _holds_numbers(grid: pd.DataFrame) -> bool:
    rows = [row for row in _top(grid) if sum(map(bool, row)) > 1]
    return sum(any(map(is_number, row)) for row in rows) > 1


def _one_type(column: pd.Series) -> pd.Series:
    """Give a column of a sheet the one type that its cells share, or else make it text."""
    present = column.mask(column.isin(MISSING))
    kind = pd.api.types.infer_dtype(present, skipna=True)
    if kind in ("integer", "floating", "mixed-integer-float"):
        return pd.to_numeric(present)
    if kind in ("datetime", "date"):
        return pd.to_datetime(present)
    return column.map(_cell_text, na_action="ignore").astype(object)


def _cell_text(cell: object) -> str:
    text = str(cell)
    # A true 1.234 among text cells must not pass for a thousand.
    return f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." else text


def _stored(frame: pd.DataFrame, value_labels: dict | None = None) -> Stored:
    names = [name or f"unnamed_{j + 1}" for j, name in enumerate(column_names(frame.columns))]
    cells = frame.set_axis(names, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    return Stored(cells, value_labels=value_labels or {})


def _parquet(path: Path) -> Stored:
    with require("pyarrow.parquet", "Reading Parquet files").ParquetFile(path) as file:
        # Whole numbers with gaps come as objects, because floats would merge long ids.
        frame = file.read().to_pandas(integer_object_nulls=True)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return _stored(frame.reset_index(named) if named else frame)


def _readstat(path: Path, kind: str, encoding: str | None) -> Stored:
    library = require("pyreadstat", f"Reading {kind} files")
    suffix = path.suffix.lower()[1:]
    reader = getattr(library, "read_" + {"xpt": "xport", "zsav": "sav"}.get(suffix, suffix))
    frame, meta = reader(str(path), **({"encoding": encoding} if encoding else {}))
    single = [name for name, stored in meta.readstat_variable_types.items() if stored == "float"]
    narrow = {name: np.float32 for name in single if frame[name].dtype == np.float64}
    return _stored(frame.astype(narrow), meta.variable_value_labels)


def _r(path: Path, sheet: str | None, encoding: str | None, notes: list[str]) -> Stored:
    rdata = require("rdata", "Reading R files")

    def data_frame(columns: dict, attributes: dict) -> Stored:
        labels = {str(k): v[1] for k, v in columns.items() if isinstance(v, tuple)}
        plain = {k: _r_column(v[0] if isinstance(v, tuple) else v) for k, v in columns.items()}
        frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](plain, attributes)
        return _stored(frame, labels)

    constructors = {
        "data.frame": data_frame,
        "factor": lambda codes, attributes: _r_factor(codes, attributes, ordered=False),
        "ordered": lambda codes, attributes: _r_factor(codes, attributes, ordered=True),
        "Date": lambda days, _: pd.to_datetime(_r_floats(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_r_floats(seconds), unit="s"),
        "integer64": lambda bits, _: _r_integer64(bits),
        "haven_labelled": _r_labelled,
    }
    options = {"constructor_dict": constructors, "default_encoding": encoding}
    if path.suffix.lower() == ".rds":
        objects = {path.stem: rdata.read_rds(path, **options)}
    else:
        objects = rdata.read_rda(path, **options)
    tables = {str(name): part for name, part in objects.items() if isinstance(part, Stored)}
    if not tables:
        raise InputError(
            "The file holds no data frame. In R, save one, as in "
            'saveRDS(match.data(m), "matched.rds").'
        )
    return _choose(tables, sheet, "data frame", bool, notes)


def _r_column(values: Any) -> Any:
    if hasattr(values, "dims"):  # a vector with names
        values = np.asarray(values)
    if getattr(values, "shape", ())[1:] == (1,):  # scale() leaves one-column matrices
        values = values[:, 0]
    return _r_floats(values) if getattr(values, "dtype", None) == np.float64 else values


def _r_floats(values: Any) -> Floats:
    floats = np.ma.filled(np.ma.asarray(values).astype(np.float64), np.nan)
    # R's NA is a signalling NaN, on which numpy would warn.
    return np.where(np.isnan(floats), np.nan, floats)


def _r_integer64(bits: Any) -> Any:
    values = np.array(bits, dtype=np.float64).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _r_factor(codes: Any, attributes: dict, ordered: bool) -> pd.Categorical:
    levels = pd.Categorical(list(attributes["levels"]))
    values = levels.take(np.nan_to_num(_r_floats(codes)).astype(int) - 1, allow_fill=True)
    return values.set_categories(levels.dropna().tolist(), ordered=ordered)


def _r_labelled(values: Any, attributes: dict) -> tuple[Any, dict[float, str]]:
    """The values and the value labels of a column that haven read from Stata or SPSS."""
    if values.dtype.kind not in "iuf":
        return values, {}
    values = _r_floats(values)
    low, high = attributes.get("na_range", (np.nan, np.nan))
    missing = np.isin(values, attributes.get("na_values", [])) | (low <= values) & (values <= high)
    values[missing] = np.nan
    codes = attributes.get("labels")
    if codes is None:
        return values, {}
    return values, dict(zip(_r_floats(codes).tolist(), codes[codes.dims[0]].values, strict=True))
