"""Find the columns that users name, and recognise those that matching software adds."""

import difflib
import re
import unicodedata
from collections.abc import Hashable, Iterable

import pandas as pd

from effmod.data._errors import InputError, some

ROW_NAMES = "row_names"
#: The name of an index that holds a file's row numbers.
FILE_ROW = "row of the file"

_SET = re.compile(
    r"(subclass|mset|(match(ed)?)?(set|pair)s?|match(ed)?group|match(es)?|strata|stratum)"
    r"(id|no|num|number|label)?"
)
_PERSON = re.compile(
    r"seqn|mrn|eid|pid|uid|usubjid|subject|patient|participant|"
    r"(person|pers|patient|pat|pt|subject|subj|participant|respondent|resp|individual|unit|record"
    r"|case|bene|member|user|student|child)?(id|identifier)|"
    r"(person|patient|subject|participant)(no|num|number)"
)
_CLUSTER = re.compile(r"house|hh|fam|cluster|site|hosp|school|cent(er|re)|clinic|provider")
_ID_AFFIX = re.compile(r"(?i:[\W_]id$|^id[\W_])|[a-z]I[Dd]$|(?i:^(hh|fam|household|family)id$)")
_ROW = re.compile(r"rownames?|rowid|row|index|indexlevel\d+|unnamed\d+")
_ADDED = re.compile(
    r"weights|distance|p_?score|prop(ensity)?[._ ]?score|propensity|\.\.\.\d+|"
    r"_(ps|lps|matchwgt|attwgt|atewgt|strata)_|"
    r"_(pscore|treated|support|weight|nn|pdif|mdif|self_.*)"
)


def folded(name: Hashable) -> str:
    """A name without its case, stray spaces and way of composing accents."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def _bare(name: Hashable) -> str:
    return re.sub(r"[\W_]", "", folded(name))


def find_column(name: Hashable, columns: Iterable[Hashable], what: str = "column") -> Hashable:
    """The column that `name` means, whatever its case and stray spaces."""
    columns = list(columns)
    found = [c for c in columns if c == name] or [c for c in columns if folded(c) == folded(name)]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{str(name)!r} could mean any of {some(found)}. Spell it exactly, or rename one."
        )
    known = {folded(column): column for column in columns}
    nearest = difflib.get_close_matches(folded(name), known, n=1, cutoff=0.5)
    hint = f" Did you mean {str(known[nearest[0]])!r}?" if nearest else ""
    raise InputError(
        f"There is no {what} {str(name)!r}.{hint} The {what}s are {some(columns, limit=30)}."
    )


def located(index: pd.Index) -> str:
    """Where the rows with this index are, for a message."""
    if index.name == FILE_ROW:
        return f"row {some(index)} of the file".replace("'", "")
    return f"index {some(index)} of the table"


def as_names(names: Hashable | Iterable[Hashable]) -> list[Hashable]:
    """One name or several, as a list."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def is_set_label(name: Hashable) -> bool:
    return bool(_SET.fullmatch(_bare(name)))


def is_neighbour(name: Hashable) -> bool:
    """Whether this is one of psmatch2's `_n1`, `_n2`, ..."""
    return bool(re.fullmatch(r"_n\d+", folded(name)))


def is_person_id(name: Hashable) -> bool:
    return bool(_PERSON.fullmatch(_bare(name)))


def is_id(name: Hashable) -> bool:
    return is_person_id(name) or bool(_ID_AFFIX.search(str(name).strip()))


def may_identify_people(name: Hashable) -> bool:
    return is_id(name) and not is_set_label(name) and not _CLUSTER.search(folded(name))


def is_label(name: Hashable) -> bool:
    """Whether the name says that the column holds labels, not quantities."""
    return is_set_label(name) or is_id(name) or is_neighbour(name) or name == ROW_NAMES


def is_bookkeeping(name: Hashable) -> bool:
    return is_label(name) or bool(_ROW.fullmatch(_bare(name)) or _ADDED.fullmatch(folded(name)))
