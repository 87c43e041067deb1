"""From a file and the options to a study."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from effmod.cli._options import Options
from effmod.files._read import read_numbered
from effmod.study._prepare import Study, prepare_study


def read(asked: Options, *, raw: bool = False) -> pd.DataFrame:
    """The columns that the options name, or all; the index holds the file's row numbers."""
    labels = [*asked.labels, *(n for n in (asked.matched_set, person_id(asked)) if n)]
    columns = None
    if asked.covariates and not raw:
        roles = [name for name in (asked.outcome, asked.treatment) if name is not None]
        columns = [*roles, *asked.covariates, *constrained(asked)]
    return read_numbered(
        asked.file, columns, labels, asked.encoding, asked.decimal, asked.sheet, raw
    )


def person_id(asked: Options) -> Any:
    return False if (asked.person_id or "").lower() == "none" else asked.person_id


def constrained(asked: Options) -> list[str]:
    """The columns in --exact and --caliper."""
    return [*asked.exact, *(name for name, _ in asked.caliper if name != "propensity")]


def study_of(table: pd.DataFrame, asked: Options, covariates: Sequence[Any], **how: Any) -> Study:
    """`prepare_study` as the options ask, unless `how` says otherwise."""
    settings = asked.given("outcome", "matched_set", "treated", "drop_missing", "drop_incomplete")
    settings |= {"covariates": covariates or None, "person_id": person_id(asked)}
    return prepare_study(table, treatment=asked.treatment, **settings | how)
