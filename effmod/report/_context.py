"""What the estimator cannot know: the study's names, its matching, and how it was run."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from effmod.data._errors import InputError
from effmod.matching._balance import BALANCE_COLUMNS
from effmod.matching._matcher import MatchRecord


@dataclass(frozen=True, eq=False)
class Context:
    title: str | None = None
    outcome: str | None = None
    treatment: str | None = None
    notes: tuple[str, ...] = ()
    balance: pd.DataFrame | None = None
    matcher: MatchRecord | None = None
    command: str | None = None


def checked_balance(balance: Any) -> pd.DataFrame:
    if not isinstance(balance, pd.DataFrame) or not set(BALANCE_COLUMNS) <= set(balance.columns):
        raise InputError("balance must be the DataFrame that balance_table returns.")
    if balance.empty:
        raise InputError("The balance table has no covariates.")
    return balance[BALANCE_COLUMNS].astype(float).rename(index=str).rename_axis("covariate")
