"""The formats other than text: how each is recognised, and its reader."""

import warnings
from collections.abc import Callable
from functools import partial

from effmod.data._errors import InputError
from effmod.files._excel import read_excel
from effmod.files._parquet import read_parquet
from effmod.files._r import read_r
from effmod.files._readstat import read_readstat
from effmod.files._stored import Request, Stored

FORMATS = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xls"], "Excel"),
    **dict.fromkeys([".parquet", ".pq"], "Parquet"),
    ".dta": "Stata",
    **dict.fromkeys([".sas7bdat", ".xpt"], "SAS"),
    **dict.fromkeys([".sav", ".zsav", ".por"], "SPSS"),
    **dict.fromkeys([".rds", ".rda", ".rdata"], "R"),
}
_READERS: dict[str, Callable[[Request], Stored]] = {
    "Excel": read_excel,
    "Parquet": read_parquet,
    "R": read_r,
    **{kind: partial(read_readstat, kind=kind) for kind in ("Stata", "SAS", "SPSS")},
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


def read_format(request: Request) -> Stored:
    kind = FORMATS[request.path.suffix.lower()]
    try:
        with warnings.catch_warnings():
            # The libraries warn of styles and classes that do not bear on the values.
            warnings.simplefilter("ignore", UserWarning)
            return _READERS[kind](request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"The file cannot be read as {kind} data ({reason}). It is damaged, or its extension "
            "is wrong. Export it again."
        ) from error
