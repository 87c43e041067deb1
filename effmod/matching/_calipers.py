"""What the calipers permit, found without listing every permitted pair."""

import numpy as np
from scipy.spatial import KDTree

from effmod.data._errors import InputError
from effmod.data._types import Bools, Floats, Ints
from effmod.matching._coded import Coded
from effmod.matching._problem import Subjects


def caliper_columns(
    calipers: dict[str, float], covariates: list[Coded], logits: Floats | None, n: int
) -> tuple[Floats, dict[str, float]]:
    """A column of values for each caliper and its width in their units, the tightest first."""
    known = covariates if logits is None else [*covariates, Coded("propensity", logits)]
    chosen = sorted((c for c in known if c.name in calipers), key=lambda c: calipers[c.name])
    bounded, widths = np.zeros((n, len(chosen)), order="F"), {}
    for j, covariate in enumerate(chosen):
        if covariate.levels is not None:
            raise InputError(
                f"A caliper needs numbers, but column {covariate.name!r} is text or categorical. "
                "List it in exact instead."
            )
        missing = np.isnan(covariate.values)
        values = covariate.values[~missing]
        # Any width will do for a constant column.
        varies = len(values) > 1 and values.min() < values.max()
        width = calipers[covariate.name] * (float(values.std(ddof=1)) if varies else 1.0)
        # Missing values lie out of everyone's reach but each other's.
        beyond = 2 * (np.abs(values).max(initial=0.0) + width)
        bounded[:, j], widths[covariate.name] = np.where(missing, beyond, covariate.values), width
    return bounded, widths


def has_partner(subjects: Subjects, seekers: Ints, others: Ints) -> Bools:
    """Whether each seeker has one of the others within all calipers."""
    if len(seekers) * len(others) <= 100_000:
        return np.asarray(subjects.allowed(seekers[:, None], others).any(axis=1))
    # Repeated points make a tree slow.
    distinct, first = np.unique(subjects.bounded[others], axis=0, return_index=True)
    tree = KDTree(distinct / subjects.widths)
    nearest = tree.query(subjects.bounded[seekers] / subjects.widths, p=np.inf)[1]
    return subjects.allowed(seekers, others[first[nearest]])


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
