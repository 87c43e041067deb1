"""Subgroups as cells and a comparison matrix."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from effmod.data._errors import InputError
from effmod.data._membership import check_count
from effmod.data._types import Bools, Floats, Ints

MAX_MATRIX_ENTRIES = 50_000_000


@dataclass(frozen=True, eq=False)
class Subgroups:
    """Sets with the same pattern of membership form a cell."""

    names: list[str]
    #: The cell of each set.
    cells: Ints
    #: The comparison matrix C: a row per subgroup and a column per cell, of 0.0 and 1.0.
    comparisons: Floats

    @classmethod
    def of(cls, members: Bools, names: list[str]) -> "Subgroups":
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
        return cls(names, cells, members[example].T.astype(float))

    @property
    def n_cells(self) -> int:
        return self.comparisons.shape[1]

    @property
    def in_scope(self) -> Bools:
        """The cells that are in some subgroup."""
        return self.comparisons.sum(axis=0) > 0

    def count(self, chosen: Bools | None = None) -> Ints:
        """The number of sets, or of chosen sets, in each subgroup."""
        cells = self.cells if chosen is None else self.cells[chosen]
        return (self.comparisons @ np.bincount(cells, minlength=self.n_cells)).astype(int)

    def sets_in(self, row: int) -> Ints:
        return np.flatnonzero((self.comparisons[row] > 0)[self.cells])

    def cell_names(self) -> list[str]:
        """A cell takes the name of a subgroup that equals it, or else a number."""
        names = [f"cell {cell + 1}" for cell in range(self.n_cells)]
        for row in np.flatnonzero(self.comparisons.sum(axis=1) == 1)[::-1]:
            names[int(self.comparisons[row].argmax())] = self.names[row]
        return names
