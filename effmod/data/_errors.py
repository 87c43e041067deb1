"""What effmod tells its users: the error, the warnings, and typed notes."""

from collections.abc import Iterable
from itertools import islice
from typing import Literal, Self, TypeAlias


class InputError(ValueError):
    """The data or a setting cannot be used as given; this ValueError says what to do."""


class EffmodWarning(UserWarning):
    """Base class of effmod's warnings."""


class SmallSubgroupWarning(EffmodWarning):
    """A subgroup has too few informative sets for a good normal approximation."""


class HonestyWarning(EffmodWarning):
    """Subgroups are being tested on the outcomes that chose them.

    A tree marks its columns with a fingerprint of the outcomes that grew it. The mark stays on them
    through pipelines, unions, selection, renaming, joins and pickles.

    This is a safety net, and no warning is no proof of honesty. The guard cannot see a partial
    overlap, sets in another order or matched anew, dropped rows, transformed outcomes, columns
    rebuilt by hand or read from a text file, or a tree that has been through JSON. The mark is also
    lost by ``np.c_``, by `FactorSubgroups` after the tree, by converting a ``pd.concat`` of unlike
    columns, and by any operation on a polars DataFrame.
    """


NoteKind: TypeAlias = Literal[
    "other",
    # Who is in the study, and which columns were used.
    "unmatched",
    "left_out",
    "estimand",
    "default_covariates",
    "skipped_columns",
    "separation",
    "incomplete_sets",
    # The test.
    "dishonest",
    "small_subgroup",
    "ties",
    "jump",
    "one_arm",
    "no_events",
    "rematched",
    "assumption",
    "cause_specific",
    "divided_sets",
    # Cautions, which stand beside the finding. The result's JSON has these names.
    "not_adjusted",
    "imbalance",
    "poor_overlap",
    "tied_times",
    "unequal_censoring",
    "few_clusters",
    "undeclared_cluster",
    "undeclared_weights",
    "undeclared_exposure",
    "undeclared_missing",
    "undeclared_groups",
]


class Note(str):
    """A note or a caution. To users it is a string; code asks only for its `kind`."""

    kind: NoteKind

    def __new__(cls, text: str, kind: NoteKind = "other") -> Self:
        note = super().__new__(cls, text)
        note.kind = kind
        return note

    @property
    def text(self) -> str:
        return str(self)


def of_kind(notes: Iterable[str], *kinds: NoteKind) -> list[Note]:
    """The notes of these kinds. A plain string, such as a user's own note, has none."""
    return [note for note in notes if isinstance(note, Note) and note.kind in kinds]


def without_kind(notes: Iterable[str], *kinds: NoteKind) -> list[str]:
    return [note for note in notes if not of_kind([note], *kinds)]


def some(items: Iterable[object], limit: int = 5) -> str:
    """List the first few items for a message."""
    shown = [repr(str(item)) for item in islice(items, limit + 1)]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def counted(n: int, noun: str) -> str:
    """Write '1 set' or '1,200 sets'."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {choices}; got {value!r}.")
