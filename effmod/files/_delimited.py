"""Split a CSV or TSV file into entries."""

import csv
import gzip
import io
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from effmod.data._errors import InputError, counted
from effmod.files._decode import to_utf8
from effmod.files._formulas import unescape
from effmod.files._grid import TOP_ROWS, header_row, trim
from effmod.files._numbers import MISSING_TEXT
from effmod.files._spellings import Spellings
from effmod.files._stored import Stored

_MEASUREMENT = re.compile(r"-\d+\.\d{1,2}|-?\d+\.\d{7,}|-?\d+\.0\d{3,}")
# From pandas 3.1 the default parser gives the nearest float, and the option is deprecated.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def read_delimited(
    path: Path, encoding: str | None, keep_text: Callable[[str], bool], notes: list[str]
) -> Stored:
    """Read the entries as text. Plain measurements come as floats, unless `keep_text(name)`."""
    data = to_utf8(_contents(path), encoding, notes)
    declared = re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data)
    if declared:
        data = data[declared.end() - 1 :]  # the line stays, blank, so that row numbers hold
    separator = declared[1].decode() if declared else _separator(data)
    top = [[entry.strip() for entry in row] for row in islice(_rows(data, separator), TOP_ROWS)]
    start = header_row(top, notes)
    header, sample = [unescape(name) for name in top[start]], top[start + 1 :]
    sample = [row for row in sample if any(row)]
    offset = _offset(data, separator, start + 1)
    if sample and all(len(row) == len(header) + 1 for row in sample):
        quoted = data[offset:].lstrip().startswith(b'"') or separator in "\t "
        if not any(row[-1] for row in sample):
            header.append("")
        elif quoted and len({row[0] for row in sample}) == len(sample):
            header.insert(0, "")
            notes.append("The header is one name short: the first column was read as row names.")
    _refuse_ragged(iter(top), start, header)
    dtypes = [
        object if keep_text(name) else _cheapest([row[j] for row in sample if j < len(row)])
        for j, name in enumerate(header)
    ]
    try:
        body = _parse(data, offset, separator, dtypes)
    except (pd.errors.ParserError, pd.errors.ParserWarning):
        _refuse_ragged(_rows(data, separator), start, header)
        raise InputError("A quotation mark is never closed. Close it, or remove it.") from None
    # The parser pads short rows in silence; a count of the separators shows if there may be any.
    last = body.iloc[:, -1]
    uneven = data.count(separator.encode(), offset) != len(body) * (len(header) - 1)
    if uneven or (b'"' in data and (last.isna() | (last == "")).any()):
        _refuse_ragged(_rows(data, separator), start, header)
    if b"'" in data:
        for j in [j for j in body if body[j].dtype.kind == "O"]:
            written = Spellings.of(body[j])
            body[j] = written.merged([unescape(entry) for entry in written.entries]).text()
    body.index = pd.RangeIndex(start + 2, start + 2 + len(body))
    return Stored(trim(body, header), separator)


def _contents(path: Path) -> bytes:
    data = path.read_bytes()
    if path.suffix.lower() != ".gz":
        return data
    if not data.startswith(b"\x1f\x8b"):
        raise InputError("The file is not compressed with gzip. Correct its extension.")
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error):
        raise InputError("The file is damaged: gzip cannot unpack it. Copy it again.") from None


def _rows(data: bytes, separator: str) -> Iterator[list[str]]:
    lines = (line.decode() for line in io.BytesIO(data))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=separator != " ")
    try:
        yield from reader
    except csv.Error:
        raise InputError(
            f"A cell that reaches line {reader.line_num} is too long. "
            "Look above it for a quotation mark that is never closed."
        ) from None


def _offset(data: bytes, separator: str, n_rows: int) -> int:
    """The byte after the first rows, which may hold line breaks inside quotes."""
    stream = io.BytesIO(data)
    lines = (line.decode() for line in stream)
    list(islice(csv.reader(lines, delimiter=separator, skipinitialspace=separator != " "), n_rows))
    return stream.tell()


def _separator(data: bytes) -> str:
    """The separator that splits the most rows evenly. Commas lose ties: they occur in numbers."""
    shares: dict[str, float] = {}
    for separator in "\t;,| ":
        try:
            widths = [len(row) for row in islice(_rows(data, separator), TOP_ROWS) if any(row)]
        except InputError:
            continue
        split = Counter(width for width in widths if width > 1)
        if separator == " " and (shares or split.total() < len(widths)):
            continue
        if split and 2 * split.total() >= len(widths):
            shares[separator] = (max(split.values()) + split.total()) / len(widths)
    return max(shares, key=shares.__getitem__, default=",")


def _cheapest(sample: list[str]) -> Any:
    """A dtype that saves time and memory but keeps every spelling that could matter."""
    if any(map(_MEASUREMENT.fullmatch, sample)):
        return np.float64
    return "category" if len(set(sample)) < 0.4 * len(sample) else object


def _parse(data: bytes, offset: int, separator: str, dtypes: list[Any]) -> pd.DataFrame:
    floats = [j for j, dtype in enumerate(dtypes) if dtype is np.float64]
    stream = io.BytesIO(data)
    stream.seek(offset)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                stream,
                sep=separator,
                header=None,
                names=range(len(dtypes)),
                index_col=False,
                dtype=dict(enumerate(dtypes)),
                keep_default_na=False,
                na_values=dict.fromkeys(floats, MISSING_TEXT),
                skip_blank_lines=False,
                skipinitialspace=separator != " ",
                **_EXACT,
            )
    except pd.errors.ParserError:
        raise
    except ValueError:
        if not floats:
            raise
    return _parse(data, offset, separator, [object] * len(dtypes))


def _refuse_ragged(rows: Iterator[list[str]], start: int, header: list[str]) -> None:
    width = len(header)
    named = max(j for j, name in enumerate(header) if name) + 1
    for number, row in enumerate(islice(rows, start + 1, None), start + 2):
        if len(row) > width or (len(row) < named and "".join(row).strip()):
            raise InputError(
                f"Row {number} has {counted(len(row), 'field')}, but the header has {width}. "
                f"It begins {row[0][:40]!r}. Look for a lost value, a note below the table, a "
                "stray quotation mark, or a separator inside a value that is not in quotes."
            )
