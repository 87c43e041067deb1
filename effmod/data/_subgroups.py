"""Subgroups: from 0/1 columns to cells, and to the contrasts that their structure allows."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from effmod.data._columns import without_arrow
from effmod.data._errors import InputError, some
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints

MAX_SUBGROUPS = 512
MAX_MATRIX_ENTRIES = 50_000_000
# All pairs of six levels are 15 contrasts. Beyond that each level is compared with the largest.
_ALL_PAIRS = 6


class Comparison(NamedTuple):
    """Two disjoint subgroups, by row, and the covariate that parts them if it is known."""

    covariate: str | None
    first: int
    second: int


@dataclass(frozen=True, eq=False)
class Subgroups:
    """Sets, or people, with the same pattern of membership form a cell."""

    names: list[str]
    #: The cell of each set; or of each member, where subgroups are of people.
    cells: Ints
    #: The comparison matrix C: a row per subgroup and a column per cell, of 0.0 and 1.0.
    comparisons: Floats
    #: The set of each member, where subgroups are of people.
    owners: Ints | None = None

    @classmethod
    def of(cls, members: Bools, names: list[str], owners: Ints | None = None) -> "Subgroups":
        check_count(len(names))
        codes = np.zeros(len(members), dtype=np.int64)
        for position, column in enumerate(np.packbits(members, axis=1).T):
            if position % 4 == 3:
                codes = pd.factorize(codes, sort=True)[0]
            codes <<= 8
            codes += ~column
        cells, found = pd.factorize(codes, sort=True)
        if len(found) * len(names) > MAX_MATRIX_ENTRIES:
            raise InputError(
                f"The {len(names)} subgroups cut the sets into {len(found):,} cells; subgroups "
                f"times cells may be at most {MAX_MATRIX_ENTRIES:,}. Test fewer subgroups."
            )
        example = np.empty(len(found), dtype=np.intp)
        example[cells] = np.arange(len(cells))
        return cls(names, cells, members[example].T.astype(float), owners)

    @classmethod
    def whole(cls, n_sets: int) -> "Subgroups":
        """All the sets as one cell."""
        return cls(["everyone"], np.zeros(n_sets, dtype=np.uint8), np.ones((1, 1)))

    @classmethod
    def of_rows(cls, sets: MatchedSets, rows: Ints, of_people: bool) -> "Subgroups":
        """One subgroup of sets, or of people by their positions among the sets' values."""
        cells = np.zeros(len(sets.values) if of_people else sets.n_sets, dtype=np.uint8)
        cells[rows] = 1
        return cls(["subgroup"], cells, np.array([[0.0, 1.0]]), sets.owners if of_people else None)

    @property
    def is_everyone(self) -> Bools:
        return self.comparisons.sum(axis=1) == self.n_cells

    @property
    def n_cells(self) -> int:
        return self.comparisons.shape[1]

    @property
    def in_scope(self) -> Bools:
        """The cells that are in some subgroup."""
        return self.comparisons.sum(axis=0) > 0

    def count(self, chosen: Bools | None = None) -> Ints:
        """The number of sets that have a part in each subgroup, or a chosen part."""
        if self.owners is not None:
            rows = map(self.rows_in, range(len(self.names)))
            found = (self.owners[r if chosen is None else r[chosen[r]]] for r in rows)
            return np.array([np.count_nonzero(np.diff(one, prepend=-1)) for one in found], int)
        cells = self.cells if chosen is None else self.cells[chosen]
        return (self.comparisons @ np.bincount(cells, minlength=self.n_cells)).astype(int)

    def rows_in(self, row: int) -> Ints:
        """The positions of a subgroup's sets, or of its people among the sets' values."""
        return np.flatnonzero((self.comparisons[row] > 0).take(self.cells))

    def member_cells(self, sets: MatchedSets) -> Ints:
        return np.repeat(self.cells, sets.sizes) if self.owners is None else self.cells

    def members_in(self, row: int, sets: MatchedSets) -> Ints:
        return np.flatnonzero((self.comparisons[row] > 0)[self.member_cells(sets)])

    def cell_names(self) -> list[str]:
        """A cell takes the name of a subgroup that equals it, or else a number."""
        names = [f"cell {cell + 1}" for cell in range(self.n_cells)]
        for row in np.flatnonzero(self.comparisons.sum(axis=1) == 1)[::-1]:
            names[int(self.comparisons[row].argmax())] = self.names[row]
        return names


def check_count(n_subgroups: int) -> None:
    if n_subgroups > MAX_SUBGROUPS:
        raise InputError(f"There are {n_subgroups:,} subgroups; the limit is {MAX_SUBGROUPS}.")


def subgroup_columns(X: Any) -> tuple[Any, list[str]]:
    """X as a table, and a distinct name for each column."""
    X = without_arrow(X)
    if sparse.issparse(X):
        check_count(X.shape[-1])
        X = X.toarray()
    if hasattr(X, "to_frame"):
        X = X.to_frame()
    if not hasattr(X, "columns"):
        X = np.asarray(X)
    if len(X.shape) != 2:
        raise InputError(
            f"X must be 2-D, with a 0/1 column per subgroup; got shape {X.shape}. "
            "Reshape your data with X.reshape(-1, 1) if it is one subgroup."
        )
    if X.shape[1] == 0:
        raise InputError(
            f"X has 0 feature(s) (shape={X.shape}) while a minimum of 1 is required: "
            "there are no subgroups to test."
        )
    check_count(X.shape[1])
    if not hasattr(X, "columns"):
        return X, [f"x{j}" for j in range(X.shape[1])]
    seen: Counter[str] = Counter()
    names: list[str] = []
    for name in map(str, X.columns):
        unique = name
        while unique in names:
            seen[name] += 1
            unique = f"{name} ({seen[name] + 1})"
        names.append(unique)
    if isinstance(X, pd.DataFrame) and any(isinstance(name, str) for name in X.columns):
        X = X.set_axis(names, axis="columns")
    return X, names


def set_membership(X: Any, names: list[str], sets: MatchedSets) -> tuple[Bools, int]:
    """Which sets are in each subgroup, and how many sets straddle the edge of one.

    With a row per person, a set is in a subgroup only if all its members are.
    """
    table = X if isinstance(X, pd.DataFrame) else pd.DataFrame(np.asarray(X), copy=False)
    members = np.empty((len(names), sets.n_sets), dtype=bool)
    inexact = np.zeros(sets.n_sets, dtype=bool)
    for j, name in enumerate(names):
        values = table.iloc[:, j].to_numpy()
        inside = _zero_one(values if sets.rows is None else values[sets.rows], name)
        if sets.rows is None:
            members[j] = inside
        elif sets.all_pairs:
            members[j] = inside[::2] & inside[1::2]
            inexact |= inside[::2] != inside[1::2]
        else:
            members[j] = np.logical_and.reduceat(inside, sets.offsets[:-1])
            inexact |= np.logical_or.reduceat(inside, sets.offsets[:-1]) != members[j]
    return members.T, int(inexact.sum())


def person_membership(X: Any, names: list[str], rows: Ints) -> Bools:
    """Which of the people in these rows are in each subgroup."""
    table = X if isinstance(X, pd.DataFrame) else pd.DataFrame(np.asarray(X), copy=False)
    columns = [_zero_one(table.iloc[:, j].to_numpy()[rows], name) for j, name in enumerate(names)]
    return np.array(columns).T


def _zero_one(values: Any, name: str) -> Bools:
    if pd.isna(values).any():
        raise InputError(
            f"Subgroup column {name!r} has missing values (NaN). Fill them with 0 or 1, or make "
            "the columns with FactorSubgroups."
        )
    inside = values == 1
    other = ~inside & (values != 0)
    if other.any():
        raise InputError(
            f"Subgroup column {name!r} must hold only 0 and 1, but it has "
            f"{some(dict.fromkeys(map(str, values[other][:1000])), 3)}. Turn covariates into "
            "subgroups with FactorSubgroups, or search them with SubgroupDiscovery."
        )
    return inside


def planned_comparisons(subgroups: Subgroups, columns: Bools) -> tuple[Comparison, ...]:
    """Take subgroups that share no one as the levels of a factor, and compare them.

    `columns` has a row for each subgroup, and says who is in it. Subgroups that together hold
    everyone once are a factor. Each of the rest joins the first group of such that it does not
    overlap. The nodes of a tree are compared across its splits. Names play no part in that; they
    only label the result.
    """
    if len(splits := _tree_splits(columns)) > 1:
        return tuple(
            Comparison(_parting_covariate(*(subgroups.names[row] for row in pair)), *pair)
            for pair in splits
        )
    factors: list[tuple[Bools, list[int]]] = []
    left = [row for row, inside in enumerate(columns) if inside.any()]
    for row in list(left):
        if row in left and (levels := _partition(columns, row, left)):
            factors.append((np.ones(columns.shape[1], bool), levels))
            left = [other for other in left if other not in levels]
    for row in left:
        free = next((one for one in factors if not (one[0] & columns[row]).any()), None)
        if free is None:
            factors.append(free := (np.zeros_like(columns[row]), []))
        free[0][columns[row]] = True
        free[1].append(row)
    factors.sort(key=lambda factor: factor[1][0])
    sizes, cells = subgroups.count(), subgroups.comparisons > 0
    # Two factors may share a level, but a pair of subgroups is compared once.
    comparisons: dict[frozenset[bytes], Comparison] = {}
    for _, levels in factors:
        rows = [row for row in levels if sizes[row]]
        pairs = list(combinations(rows, 2))
        if len(rows) > _ALL_PAIRS:
            largest = max(rows, key=sizes.__getitem__)
            pairs = [(largest, row) for row in rows if row != largest]
        name = _shared_covariate([subgroups.names[row] for row in rows])
        for pair in pairs:
            key = frozenset(cells[row].tobytes() for row in pair)
            comparisons.setdefault(key, Comparison(name, *pair))
    return tuple(comparisons.values())


def _tree_splits(columns: Bools) -> list[tuple[int, int]]:
    """The two sides of each split, if the subgroups are the nodes of a tree in preorder."""
    splits: list[list[int]] = [[]]
    # The splits that still lack a side, each with who is left for it.
    pending = [(splits[0], np.ones(columns.shape[1], bool))]
    for row, inside in enumerate(columns):
        is_second = bool(pending) and bool((inside == pending[-1][1]).all())
        if row and not is_second:
            splits.append([])
            pending.append((splits[-1], columns[row - 1]))
        sides, rest = pending.pop()
        if not (inside <= rest).all():
            return []
        sides.append(row)
        if len(sides) == 1:
            pending.append((sides, rest & ~inside))
    return [] if pending or columns[0].all() else [(first, second) for first, second in splits]


def _parting_covariate(first: str, second: str) -> str | None:
    """As in "age ≤ 40 and sex = F" and "age > 40 and sex = F"."""
    clauses = [clause for clause in first.split(" and ") if clause not in second.split(" and ")]
    found = re.match(r"\(?(?:\S+ < )?(.+?) (?:[=≠≤>]|in|not in|is) ", "".join(clauses[:1]))
    return found[1] if found else None


def _partition(columns: Bools, first: int, among: list[int]) -> list[int] | None:
    """The earliest subgroups that, with `first`, hold everyone once; None if none are found."""
    pending = [([first], columns[first], np.array(among))]
    # A factor needs one step for each level. The limit ends a hopeless search among many overlaps.
    for _ in range(4 * len(among)):
        if not pending:
            break
        levels, covered, rows = pending.pop()
        if covered.all():
            return sorted(levels)
        rows = rows[~columns[rows][:, columns[levels[-1]]].any(axis=1)]
        holding = rows[columns[rows, covered.argmin()]][::-1].tolist()
        pending += [([*levels, row], covered | columns[row], rows) for row in holding]
    return None


def _shared_covariate(names: list[str]) -> str | None:
    """As in "sex = F" and "sex is missing", or in "age ≤ 40", "40 < age ≤ 60" and "age > 60"."""
    for pattern in _LEVEL_NAMES:
        found = {match and match[1] for name in names for match in [re.match(pattern, name)]}
        if len(found) == 1 and None not in found:
            return found.pop()
    return None


_LEVEL_NAMES = (
    r"(.+?)(?: = | is missing$)",
    r"(?:\S+ < )?((?:(?! and ).)+?)(?: [≤>] \S+| is missing)$",
)
