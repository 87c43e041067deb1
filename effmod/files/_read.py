"""Read a table from a file in any of the usual formats."""

import os
from collections.abc import Hashable, Iterable
from pathlib import Path

import pandas as pd

from effmod._progress import progress
from effmod.data._errors import InputError
from effmod.data._names import (
    FILE_ROW,
    TELLING,
    AnyColumn,
    as_names,
    find_column,
    folded,
    is_frequency,
    is_label,
    is_neighbour,
    is_row_number,
    is_set_label,
    may_identify_people,
)
from effmod.files._delimited import read_delimited
from effmod.files._formats import FORMATS, other_format, read_format
from effmod.files._kinds import ColumnReader
from effmod.files._numbers import MISSING_NUMBER, decimal_marks, lines, parse
from effmod.files._spellings import Spellings
from effmod.files._stored import Request, Stored

_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat", "")
#: Columns of these kinds decide who is in a study and with whom, whether or not they are named.
_DECIDING = (*TELLING, is_frequency, is_set_label, is_neighbour, is_row_number, may_identify_people)


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    labels: Iterable[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    raw: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, Stata, SAS, SPSS or R file.

    Each column comes as numbers or as text, by the same rules for every format. Set labels and
    ids are text, so that ``1.1`` and ``1.10`` stay different.

    Parameters
    ----------
    path : str or path
        The file. Its extension gives the format.
    columns : list of str, optional
        Read only these, so that a fault in another column does not matter. Set labels and ids
        always come too, because `prepare_study` needs them to detect reused controls.
    labels : list of str, optional
        Columns to keep as text, with no spellings merged. Those with names such as ``subclass``,
        ``pair`` and ``patient_id`` need not be listed.
    encoding : str, optional
        The encoding of a file with no byte-order mark, such as ``"cp1250"``.
    decimal : {".", ","}, optional
        The decimal mark, for a file that does not show whether 1,234 is over a thousand.
    sheet : str, optional
        The sheet of a workbook, or the data frame of an ``.rda`` file.
    raw : bool, default False
        Give the same rows with their entries as stored, unconverted and unchecked, to copy them
        to another file. Only value labels and ``decimal=","`` are still applied, and a 1.234
        that means 1234 is written so.

    Returns
    -------
    DataFrame
        ``attrs["notes"]`` lists, as sentences, what was skipped, merged or inferred.
        ``attrs["descriptions"]`` has the variable labels of a Stata, SAS, SPSS or R file, and
        ``attrs["value_labels"]`` its value labels, as ``{column: {code: label}}``.

    Raises
    ------
    InputError
        If the file is damaged or ambiguous. The message names the row or column, and the remedy.

    Notes
    -----
    - An unnamed first column, R's row names and an unnamed index in Parquet become ``row_names``,
      which is never a default covariate. R's 1, 2, … are left out, and an index of 0, 1, … is kept
      only beside a column named like ``partner``.
    - Merged cells hold their value throughout. In an ``.xls`` file, a formula that was never
      calculated shows only as empty text, so it is missing, with a note.
    - Where no column tells what 1.234 means, points are decimal unless semicolons separate the
      fields; the other cases are errors. Single-precision numbers get the decimals as typed.
    - ``TRUE`` and ``FALSE`` are 1 and 0. A code such as -99 is a number, unless an SPSS or R file
      declares it missing. ``007``, or ``1.1`` beside ``1.10`` in small groups of rows, is text.
    - Factors and categories are text, except 0 and 1; ordered ones keep their order. As a treatment
      or outcome, codes serve where their labels do not. SAS's catalogue of labels is not read.
    - A date keeps any time zone's offset, and a Stata week, month or quarter is its first day.
      Durations are text, such as ``26:00:00``, but R's ``difftime`` is a number.
    - Sites and weights are read even when `columns` omits them, for a study's cautions. A faulty
      one is left out with a note.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "study.csv")
    ...     _ = path.write_text("subclass;earnings\\n1.1;1.200,5\\n1.10;980\\n")
    ...     read_table(path)
      subclass  earnings
    0      1.1    1200.5
    1     1.10     980.0
    """
    frame = read_numbered(path, columns, labels, encoding, decimal, sheet, raw)
    frame.index = pd.RangeIndex(len(frame))
    return frame


def read_numbered(
    path: str | os.PathLike[str],
    columns: Iterable[str] | None,
    labels: Iterable[str],
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
    raw: bool,
) -> pd.DataFrame:
    """`read_table`, indexed by the file's row numbers so that later errors can name them."""
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    path, text = Path(path).expanduser(), as_names(labels)
    notes: list[str] = []
    try:
        stored = _load(path, encoding, sheet, None if raw or decimal == "," else text, notes)
        if stored.entries.empty:
            raise InputError("The file has no rows of data.")
        names = list(stored.entries.columns)
        keep_text = {find_column(name, names) for name in text} | set(filter(is_label, names))
        if columns is not None:
            names = _wanted(stored, [*as_names(columns), *text], keep_text, decimal, notes)
        if faults := [stored.faults[name] for name in names if name in stored.faults]:
            raise InputError(faults[0])
        frame = (_as_stored if raw else _convert)(stored, names, keep_text, decimal)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    frame.index = stored.entries.index.rename(FILE_ROW)
    frame.attrs["descriptions"] = {k: v for k, v in stored.descriptions.items() if k in names}
    frame.attrs["value_labels"] = {k: v for k, v in stored.value_labels.items() if k in names}
    frame.attrs["notes"] = notes + frame.attrs.get("notes", [])
    return frame


def _wanted(
    stored: Stored,
    columns: list[Hashable],
    keep_text: set[Hashable],
    decimal: str | None,
    notes: list[str],
) -> list[Hashable]:
    """The columns to read. One that comes only for a caution, such as a site, may be faulty."""
    names = list(stored.entries.columns)
    found = {column: find_column(column, names) for column in columns}
    named = {
        name
        for column, name in found.items()
        if not (isinstance(column, AnyColumn) and column.test(name))
    }
    wanted = {*found.values(), *keep_text}
    for name in sorted(wanted - named, key=names.index):
        spare = not any(test(name) for test in _DECIDING)
        if spare and (fault := _fault(stored, name, name in keep_text, decimal)):
            notes.append(f"{name!r} is not needed, and was not read. {fault}")
            wanted.remove(name)
    return [name for name in names if name in wanted]


def _fault(stored: Stored, name: Hashable, is_text: bool, decimal: str | None) -> str | None:
    if name not in stored.faults and stored.entries[name].dtype.kind == "O":
        try:
            _convert(stored, [name], {name} if is_text else set(), decimal)
        except InputError as error:
            return str(error).partition(". ")[0] + "."  # without the advice
    return stored.faults.get(name)


def _load(
    path: Path,
    encoding: str | None,
    sheet: str | None,
    text: list[Hashable] | None,
    notes: list[str],
) -> Stored:
    """Read the entries. `text` names the columns whose spelling matters; None means all."""
    if path.is_dir():
        raise InputError("This is a folder. Name a file in it.")
    if path.stat().st_size == 0 and path.is_file():
        raise InputError("The file is empty.")
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    binary = path.suffix.lower() in FORMATS
    if not binary and suffix not in _TEXT:
        known = ", ".join([*_TEXT[:-1], *FORMATS])
        raise InputError(f"The extension {path.suffix!r} is not one of {known}. Save it as CSV.")
    if sheet is not None and FORMATS.get(suffix) not in ("Excel", "R"):
        raise InputError("Only Excel and .rda files have sheets. Leave out --sheet (sheet=).")
    if encoding is not None and FORMATS.get(suffix) in ("Excel", "Parquet"):
        raise InputError(
            f"{FORMATS[suffix]} files state their own encoding. Leave out --encoding (encoding=)."
        )
    if binary:
        return read_format(Request(path, sheet, encoding, notes))
    if path.is_file() and path.suffix.lower() != ".gz" and (kind := other_format(path)):
        raise InputError(f"The file is not text: it is {kind}. Correct its extension.")
    if text is None:
        return read_delimited(path, encoding, None, notes)
    named = set(map(folded, text))
    return read_delimited(path, encoding, lambda n: folded(n) in named or is_label(n), notes)


def _convert(
    stored: Stored, names: list[Hashable], keep_text: set[Hashable], decimal: str | None
) -> pd.DataFrame:
    reader = ColumnReader(stored, decimal, notes=[])
    wanted = set(names)
    columns = {
        name: reader.labels(name) if name in keep_text else reader.values(name, column)
        for name, column in progress(
            stored.entries.items(), "Checking", total=stored.entries.shape[1], unit="column"
        )
        if name in wanted
    }
    # As arrays, which need no aligning.
    frame = pd.DataFrame({k: getattr(v, "values", v) for k, v in columns.items()}, copy=False)
    frame.attrs.update(notes=reader.notes, codes=reader.codes, maybe_numbers=reader.maybe_numbers)
    return frame


def _as_stored(
    stored: Stored, names: list[Hashable], keep_text: set[Hashable], decimal: str | None
) -> pd.DataFrame:
    frame = stored.entries[names].reset_index(drop=True)
    # Output formats have no value labels, and bare codes would lose their meaning.
    reader = ColumnReader(stored, None, notes=[])
    for name in names:
        text_ids = name in keep_text and frame[name].dtype.kind == "O"
        if stored.value_labels.get(name) and not text_ids:
            frame[name] = reader.values(name, stored.entries[name])
        elif decimal != "." and name not in keep_text and frame[name].dtype.kind == "O":
            # The copy has other separators and is read without --decimal, so a 1.234 that means
            # over a thousand would change its value.
            present = Spellings.of(frame[name]).stripped().without(MISSING_NUMBER)
            text = lines(present.entries)
            if ("," in text or "." in text) and "," in (marks := decimal_marks(text)):
                unclear = decimal is None and len(marks) > 1 and "." in text
                if (reader.settle(name, present) if unclear else decimal) == ",":
                    frame[name] = present.spread(parse(text, ","))
    return frame
