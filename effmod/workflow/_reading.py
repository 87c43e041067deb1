"""From a plan to a table, and to what is asked of it."""

from typing import Any

import pandas as pd

from effmod.data._names import TELLING, AnyColumn, is_frequency, is_site
from effmod.data._undeclared import is_sampling_weight
from effmod.files._read import read_numbered
from effmod.study._study import Request
from effmod.workflow._plan import Plan
from effmod.workflow._planned import column_of

_AS_GIVEN = (
    *("outcome", "event", "exposure", "differences", "treatment", "treated", "control", "cluster"),
    *("matched_set", "strata", "partner", "merge_reused", "drop_missing", "drop_incomplete"),
)


def read(asked: Plan, *, raw: bool = False) -> pd.DataFrame:
    """The columns that the plan names, or all; the index holds the file's row numbers."""
    labels = [asked.matched_set, *asked.partner, asked.person_id, asked.cluster]
    columns: list[Any] | None = None
    if not (raw or asked.by_default):
        roles = [*asked.measures, *asked.given("treatment", "strata", "weights").values()]
        columns = [*roles, *asked.covariates, *map(column_of, asked.subgroups), *asked.constrained]
        columns += [*asked.descriptions, *(asked.tree.features_used if asked.tree else ())]
        columns += [
            AnyColumn(test, roles[0])
            for test in (*TELLING, is_site, is_sampling_weight, is_frequency)
        ]
    text = [*asked.labels, *(str(name) for name in labels if name)]
    return read_numbered(asked.file, columns, text, asked.encoding, asked.decimal, asked.sheet, raw)


def request(asked: Plan, **how: Any) -> Request:
    """What the plan asks of a table, unless `how` says otherwise."""
    settings: dict[str, Any] = {"person_id": asked.person_id, "sampling_weight": asked.weights}
    settings |= {"treated": asked.treated, "control": asked.control}
    return Request(**asked.given(*_AS_GIVEN) | settings | how)
