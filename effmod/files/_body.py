"""Parse the rows below a text file's header, each column by the quickest way that loses nothing."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from effmod._progress import progress
from effmod.files._lengths import one_spelling_each, plain_integers
from effmod.files._numbers import MISSING_TEXT

_INTEGERS = re.compile(r"(?:(?:0|-?[1-9][0-9]*)\n)+")
_DECIMALS = re.compile(r"(?:-?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?\n)+")
_SURELY_DECIMAL = re.compile(r"(?m)^-?(?:0?\.|[0-9]{4,}\.|[0-9]+\.(?![0-9]{3}(?![0-9])))")
_MEASUREMENT = re.compile(r"(?m)^(?:-\d+\.\d{1,2}|-?\d+\.\d{7,}|-?\d+\.0\d{3,})$")
_WORD = re.compile(r"(?im)^(?!true|false|inf|nan)[a-z]")
# From pandas 3.1 the default parser gives the nearest float, and the option is deprecated.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_MEGABYTE = 1 << 20
_FLOAT, _OBJECT = np.dtype(np.float64), np.dtype(object)
#: With fewer bytes to a column, categories and parsing in pieces cost more than they save.
_LONG_COLUMN = 80_000


#: What the first entries of a column suggest. Levels are a few words, each on many rows.
#: Measurements are numbers that could be neither labels nor thousands, whatever follows.
Look: TypeAlias = Literal[
    "text", "levels", "counted_labels", "integers", "decimals", "measurements"
]


def look_of(sample: Sequence[str], label: bool) -> Look:
    text = "\n".join([*(set(sample) - MISSING_TEXT), ""])
    if _INTEGERS.fullmatch(text):
        return "counted_labels" if label else "integers"
    if label:
        return "text"
    if _DECIMALS.fullmatch(text):
        if _MEASUREMENT.search(text):
            return "measurements"
        if _SURELY_DECIMAL.search(text):
            return "decimals"
    # pandas 3.1 gives categories a type unless one is plain text: 007 would become 7.
    return "levels" if text.count("\n") < 0.4 * len(sample) and _WORD.search(text) else "text"


@dataclass
class Body:
    data: bytes
    offset: int
    separator: str
    looks: list[Look]
    #: Those of `entry_lengths`. Without them, only measurements can be parsed as floats.
    lengths: np.ndarray | None

    def columns(self) -> list[Any]:
        """An array for each column: floats, or the entries as written."""
        sure = {j for j, look in enumerate(self.looks) if look == "measurements"}
        likely = {j for j, look in enumerate(self.looks) if look not in ("text", "levels")}
        columns = None
        for floats in [likely, sure] if self.lengths is not None and likely != sure else [sure]:
            columns = columns or self._with_floats(floats)
        columns = columns or self._parse(set())
        lossy = [j for j in sorted(likely - sure) if not self._holds(j, columns[j])]
        for j, column in zip(lossy, self._parse(set(), lossy) if lossy else (), strict=True):
            columns[j] = column
        return columns

    @cached_property
    def _padded(self) -> bool:
        """Whether any entry may begin with a space. Skipping those slows the parser by a third."""
        if self.separator == " ":
            return False
        text = np.frombuffer(self.data, np.uint8)
        for start in range(0, len(text), _MEGABYTE):
            block = text[start : start + _MEGABYTE + 1]
            before = block[:-1][block[1:] == ord(" ")]
            if ((before == ord(self.separator)) | (before == ord("\n"))).any():
                return True
        return False

    def _with_floats(self, floats: set[int]) -> list[Any] | None:
        try:
            return self._parse(floats)
        except pd.errors.ParserError:
            raise
        except ValueError:  # a word further down
            return None

    def _holds(self, j: int, column: Any) -> bool:
        if self.lengths is None or column.dtype != _FLOAT:
            return True
        if self.looks[j] == "decimals":
            return one_spelling_each(column, self.lengths[j])
        label = self.looks[j] == "counted_labels"
        plain = plain_integers(column, self.lengths[j], exponents=not label)
        return plain and not (label and np.signbit(column[column == 0]).any())

    def _parse(self, floats: set[int], only: list[int] | None = None) -> list[Any]:
        long = len(self.data) > _LONG_COLUMN * len(self.looks)
        dtypes = {
            j: _FLOAT if j in floats else "category" if long and look == "levels" else _OBJECT
            for j, look in enumerate(self.looks)
        }
        with closing(_Watched(self.data, self.offset)) as stream, warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                stream,
                sep=self.separator,
                header=None,
                names=range(len(dtypes)),
                usecols=only,
                index_col=False,
                dtype=dtypes,
                keep_default_na=False,
                na_values=dict.fromkeys(floats, MISSING_TEXT),
                skip_blank_lines=False,
                skipinitialspace=self._padded,
                low_memory=long,
                **_EXACT,
            )
        return [column.values for _, column in frame.items()]


class _Watched(io.BytesIO):
    """A stream that moves a progress bar as the parser reads it."""

    def __init__(self, data: bytes, offset: int) -> None:
        super().__init__(data)
        self.seek(offset)
        self.passed = 0
        self.steps: Iterator[int] = progress(range(0, len(data), _MEGABYTE), "Reading", unit="MB")

    def read1(self, size: int | None = -1, /) -> bytes:
        return self.read(size)

    def read(self, size: int | None = -1, /) -> bytes:
        with suppress(StopIteration):
            while self.passed <= self.tell():
                self.passed = next(self.steps) + _MEGABYTE
        return super().read(size)

    def close(self) -> None:
        for _ in self.steps:  # erases the bar
            pass
        super().close()
