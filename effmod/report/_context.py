"""What the estimator cannot know: the study's names, its matching, and how it was run."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from effmod.data._errors import InputError, Note
from effmod.matching._balance import BALANCE_COLUMNS
from effmod.matching._matcher import MatchRecord
from effmod.result._fit import Fit
from effmod.result._notes import cautions
from effmod.result._result import Result

# As in "CD4 count (cells/mm³)", "CD4 count [cells/mm³]" and "Income, in $1,000s".
_WITH_UNIT = re.compile(r"(.+?)(?: \((?:in )?([^()]+)\)| \[(.+)\]|, in (.+))")


@dataclass(frozen=True, eq=False)
class Context:
    title: str | None = None
    outcome: str | None = None
    treatment: str | None = None
    notes: tuple[str, ...] = ()
    balance: pd.DataFrame | None = None
    matcher: MatchRecord | None = None
    command: str | None = None
    #: Words for some of the columns, and the treatment's value in each arm.
    descriptions: Mapping[str, str] = field(default_factory=dict)
    arms: tuple[str, str] | None = None
    #: The column behind the planned subgroups, if it is only one.
    factor: str | None = None
    #: The balance table within a node of a fit.
    balance_in: Callable[[Fit, int], pd.DataFrame | None] | None = None
    #: Where a stored tree is tested, the sign that each of its splits had.
    signs: Sequence[float] = ()
    #: What puts advice in the caller's terms.
    terms: Callable[[str], str] = str

    def named(self, column: str) -> str:
        """A column in words, without its unit."""
        words = self.descriptions.get(column, column)
        found = _WITH_UNIT.fullmatch(words) if column in self.descriptions else None
        return found[1] if found else words

    def unit(self, column: str | None) -> str:
        found = _WITH_UNIT.fullmatch(self.descriptions.get(column or "", ""))
        return found[found.lastindex or 0] if found else ""

    def worded(self, condition: str) -> str:
        """A condition on one column, as in "40 < age ≤ 60", with the column in words."""
        for column in sorted(self.descriptions, key=len, reverse=True):
            pattern = rf"(\S+ < )?({re.escape(column)})(?: [=≠≤>(]| in | not in | is |: |$)"
            if found := re.match(pattern, condition):
                return condition[: found.start(2)] + self.named(column) + condition[found.end(2) :]
        return condition

    def cautions(self, result: Result) -> list[Note]:
        found = cautions(result, self.balance, self.balance_in)
        return [Note(self.terms(note), note.kind) for note in found]


def checked_balance(balance: Any) -> pd.DataFrame:
    if not isinstance(balance, pd.DataFrame) or not set(BALANCE_COLUMNS) <= set(balance.columns):
        raise InputError("balance must be the DataFrame that balance_table returns.")
    if balance.empty:
        raise InputError("The balance table has no covariates.")
    return balance[BALANCE_COLUMNS].astype(float).rename(index=str).rename_axis("covariate")
