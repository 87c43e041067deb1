"""What the calipers permit, found without listing every permitted pair."""

import re
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from effmod.data._errors import InputError
from effmod.data._types import Bools, Floats, Ints
from effmod.matching._coded import Coded
from effmod.matching._problem import Subjects


class Caliper(NamedTuple):
    """The largest difference allowed on a column."""

    column: str
    width: float
    in_units: bool
    #: The column's standard deviation, once that has been measured.
    spread: float = 1.0

    @property
    def units(self) -> float:
        return self.width if self.in_units else self.width * self.spread

    @property
    def deviations(self) -> float:
        return self.width / self.spread if self.in_units else self.width


def read_width(name: Any, width: Any) -> tuple[float, bool]:
    """The number, and whether it is in the column's units rather than standard deviations."""
    text = isinstance(width, str) and re.fullmatch(
        r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*units?\s*", width, re.IGNORECASE
    )
    number: Any = float(text[1]) if text else width
    if not isinstance(number, Real) or isinstance(number, bool) or not 0 < float(number) < np.inf:
        raise InputError(
            f"The caliper on {name!r} must be a positive, finite number of standard deviations, "
            f"or text such as '2 units' for the column's own units; got {width!r}. "
            "To allow no difference at all, list the column in exact."
        )
    return float(number), bool(text)


def caliper_columns(
    calipers: list[Caliper], covariates: list[Coded], logits: Floats | None, n: int
) -> tuple[Floats, Floats, dict[str, Caliper]]:
    """A column of values for each caliper, the tightest first; how far each reaches; its width."""
    known = covariates if logits is None else [*covariates, Coded("propensity", logits)]
    chosen = []
    for covariate in known:
        if own := [caliper for caliper in calipers if caliper.column == covariate.name]:
            chosen.append((covariate, *min(_measure(caliper, covariate) for caliper in own)))
    chosen.sort(key=lambda entry: entry[2].deviations)
    bounded = np.zeros((n, len(chosen)), order="F")
    for j, (covariate, reach, _) in enumerate(chosen):
        missing = np.isnan(covariate.values)
        # Missing values lie out of everyone's reach but each other's.
        beyond = 2 * (np.abs(covariate.values[~missing]).max(initial=0.0) + reach)
        bounded[:, j] = np.where(missing, beyond, covariate.values)
    reaches = np.array([reach for _, reach, _ in chosen])
    return bounded, reaches, {covariate.name: width for covariate, _, width in chosen}


def _measure(caliper: Caliper, covariate: Coded) -> tuple[float, Caliper]:
    if covariate.levels is not None:
        raise InputError(
            f"A caliper needs numbers, but column {covariate.name!r} is text or categorical. "
            "List it in exact instead."
        )
    values, width = covariate.values[~np.isnan(covariate.values)], caliper.width
    # Any width will do for a constant column.
    spread = float(values.std(ddof=1)) if len(values) > 1 and np.ptp(values) > 0 else 1.0
    if not caliper.in_units:
        return width * spread, caliper._replace(spread=spread)
    # 24.4 is within 0.3 of 24.1, though not in binary.
    slack = min(1e-13 * np.abs(values).max(initial=0.0), 1e-6 * width)
    return width + slack, caliper._replace(spread=spread)


def has_partner(subjects: Subjects, seekers: Ints, others: Ints) -> Bools:
    """Whether each seeker has one of the others within all calipers."""
    if len(subjects.widths) > 1:
        return some_partner(subjects, seekers, others) >= 0
    # On a line, only the next below and the next above need be tried.
    line, values = np.sort(subjects.bounded[others, 0]), subjects.bounded[seekers, 0]
    above = line.searchsorted(values)
    gaps = np.abs(line.take([above - 1, above], mode="clip") - values)
    return gaps.min(axis=0) <= subjects.widths[0]


def some_partner(subjects: Subjects, seekers: Ints, others: Ints) -> Ints:
    """For each seeker, the position of one of the others within all calipers, or -1."""
    if len(seekers) * len(others) <= 100_000:
        found = subjects.allowed(seekers[:, None], others).argmax(axis=1)
    else:
        # Repeated points make a tree slow.
        distinct, first = np.unique(subjects.bounded[others], axis=0, return_index=True)
        tree = KDTree(distinct / subjects.widths)
        found = first[tree.query(subjects.bounded[seekers] / subjects.widths, p=np.inf)[1]]
    return np.where(subjects.allowed(seekers, others[found]), found, -1)


def largest_matching(subjects: Subjects, rows: Ints, columns: Ints) -> Ints:
    """A matching with the most pairs that the calipers permit, blind to distance.

    Returns each row's position in `columns`, or -1.
    """
    search = _Search(subjects, rows, columns)
    search.sweep()
    # On one caliper the sweep is already the largest matching.
    if len(subjects.widths) > 1:
        while search.augment():
            pass
    return np.where(search.partner >= 0, search.order[search.partner], -1)


class _Search:
    """Columns sorted on the tightest caliper, so that each row's candidates are a slice."""

    def __init__(self, subjects: Subjects, rows: Ints, columns: Ints) -> None:
        self.order = np.argsort(subjects.bounded[columns, 0], kind="stable")
        self.row_values = subjects.bounded[rows]
        self.column_values = np.ascontiguousarray(subjects.bounded[columns[self.order]].T)
        self.widths = subjects.widths
        # The slices are a little too wide, so rounding never hides a candidate.
        centre, line = self.row_values[:, 0], self.column_values[0]
        reach = self.widths[0] + 1e-12 * (np.abs(centre) + self.widths[0])
        self.low = np.searchsorted(line, centre - reach, side="left").tolist()
        self.high = np.searchsorted(line, centre + reach, side="right").tolist()
        self.partner = np.full(len(rows), -1)
        self.owner = np.full(len(columns), -1)

    def candidates(self, row: int, among: Bools) -> Ints:
        found = self.low[row] + np.flatnonzero(among[self.low[row] : self.high[row]])
        for line, value, width in zip(
            self.column_values[::-1], self.row_values[row, ::-1], self.widths[::-1], strict=True
        ):
            found = found[np.abs(line[found] - value) <= width]
        return found

    def sweep(self) -> None:
        """From low to high, give each row the lowest free column that it may have."""
        free = np.ones(len(self.owner), dtype=bool)
        for row in np.argsort(self.row_values[:, 0], kind="stable").tolist():
            found = self.candidates(row, free)
            if len(found):
                free[found[0]] = False
                self.partner[row], self.owner[found[0]] = found[0], row

    def augment(self) -> bool:
        """Grow alternating trees from all unmatched rows; flip each that finds a free column.

        If none does, the matching is the largest (Berge's theorem).
        """
        unseen = np.ones(len(self.owner), dtype=bool)
        reached_from = np.full(len(self.owner), -1)
        frontier = [(row, row) for row in np.flatnonzero(self.partner < 0).tolist()]
        finished: set[int] = set()
        while frontier:
            following = []
            for row, root in frontier:
                if root in finished:
                    continue
                found = self.candidates(row, unseen)
                if not len(found):
                    continue
                free = found[self.owner[found] < 0]
                if len(free):
                    found = free[:1]
                elif len(found) > 2:
                    # Taking two at a time leaves columns for the other trees.
                    found = found[[0, -1]]
                    following.append((row, root))
                unseen[found] = False
                reached_from[found] = row
                if len(free):
                    self.flip(int(found[0]), reached_from)
                    finished.add(root)
                else:
                    following += [(owner, root) for owner in self.owner[found].tolist()]
            frontier = following
        return bool(finished)

    def flip(self, column: int, reached_from: Ints) -> None:
        while column >= 0:
            row = reached_from[column]
            self.owner[column] = row
            self.partner[row], column = column, int(self.partner[row])
