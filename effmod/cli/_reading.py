"""From the options to a table, and to what is asked of it."""

from typing import Any

import pandas as pd

from effmod.cli._options import Options
from effmod.cli._subgroups import column_of
from effmod.data._names import TELLING, AnyColumn, is_frequency, is_site
from effmod.data._undeclared import is_sampling_weight
from effmod.files._read import read_numbered
from effmod.study._study import Request

_AS_GIVEN = (
    *(
        "treatment",
        "matched_set",
        "strata",
        "partner",
        "differences",
        "treated",
        "control",
        "cluster",
    ),
    *("merge_reused", "drop_missing", "drop_incomplete"),
)


def read(asked: Options, *, raw: bool = False) -> pd.DataFrame:
    """The columns that the options name, or all; the index holds the file's row numbers."""
    labels = [asked.matched_set, *asked.partner, person_id(asked), asked.cluster]
    columns: list[Any] | None = None
    if not (raw or asked.by_default):
        roles = [*asked.measures, *asked.given("treatment", "strata", "weights").values()]
        columns = [*roles, *asked.covariates, *map(column_of, asked.subgroups), *constrained(asked)]
        columns += [
            AnyColumn(test, roles[0])
            for test in (*TELLING, is_site, is_sampling_weight, is_frequency)
        ]
    text = [*asked.labels, *(name for name in labels if name)]
    return read_numbered(asked.file, columns, text, asked.encoding, asked.decimal, asked.sheet, raw)


def person_id(asked: Options) -> Any:
    return False if (asked.person_id or "").lower() == "none" else asked.person_id


def constrained(asked: Options) -> list[str]:
    """The columns in --exact and --caliper."""
    return [*asked.exact, *(name for name, _ in asked.caliper if name != "propensity")]


def request(asked: Options, **how: Any) -> Request:
    """What the options ask of a table, unless `how` says otherwise."""
    settings: dict[str, Any] = asked.given(*_AS_GIVEN) | {
        "person_id": person_id(asked),
        "sampling_weight": asked.weights,
    }
    for role, names in (
        ("outcome", asked.outcomes),
        ("event", asked.events),
        ("exposure", asked.exposures),
    ):
        settings[role] = names if len(names) > 1 else next(iter(names), None)
    return Request(**settings | how)
