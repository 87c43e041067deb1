"""Read R's .rds and .rda files."""

from typing import Any

import numpy as np
import pandas as pd

from effmod.data._errors import InputError
from effmod.data._types import Floats
from effmod.files._stored import Request, Stored, choose_part, require, stored_frame


def read_r(request: Request) -> Stored:
    path, sheet, encoding, notes = request
    rdata = require("rdata", "Reading R files")

    def data_frame(columns: dict, attributes: dict) -> Stored:
        labels = {str(k): v[1] for k, v in columns.items() if isinstance(v, tuple)}
        plain = {k: _r_column(v[0] if isinstance(v, tuple) else v) for k, v in columns.items()}
        frame = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](plain, attributes)
        return stored_frame(frame, labels)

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
    return choose_part(tables, sheet, "data frame", bool, notes)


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
