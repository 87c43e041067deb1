"""A table's clusters, sampling weights and exposure, whether or not they were named."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from effmod.data._columns import set_codes
from effmod.data._design import design_column
from effmod.data._errors import InputError, Note, counted
from effmod.data._names import is_frequency, is_weight, located
from effmod.data._types import Bools, Floats
from effmod.data._undeclared import NAME_WEIGHTS, treated_by_site, weight_notes
from effmod.study._study import DESIGN_ROLES, Request, Study


def _columns(table: pd.DataFrame, asked: Request) -> Iterator[tuple[str, Hashable, Floats]]:
    """Each named column's field and name, and its values as numbers with NaN for missing."""
    for field, names in asked.design(table).items():
        for name in names:
            try:
                values = design_column(field, table[name])
            except InputError:
                raise InputError(f"The {DESIGN_ROLES[field]} {name!r} must be numeric.") from None
            yield field, name, values


def design_gaps(table: pd.DataFrame, asked: Request, keep: Bools) -> dict[str, Bools]:
    """The rows in which each is missing, under their description. Impossible values are errors.

    `keep` has a row for each exposure of a set's members, or one for all.
    """
    gaps, keep = {}, np.atleast_2d(keep)
    for field, name, values in _columns(table, asked):
        names, role = asked.design(table)[field], DESIGN_ROLES[field]
        used = keep[names.index(name)]
        if (bad := used & (values <= 0 if field == "exposure" else values < 0)).any():
            raise InputError(
                f"The {role} {name!r} is {'not above 0' if field == 'exposure' else 'negative'} in "
                f"{counted(int(bad.sum()), 'row')}, at {located(table.index[bad])}. Correct those "
                "values, or leave them empty and add --drop-missing."
            )
        gaps[f"{role} {name!r} is missing"] = used & ~np.isfinite(values)
    return gaps


def with_design(study: Study, table: pd.DataFrame, asked: Request) -> Study:
    """The study with its design, for its rows. A fault in an unmatched row leaves a gap."""
    found: dict[str, list[pd.Series]] = {}
    for field, name, values in _columns(table, asked):
        own = table[name].array if field == "cluster" else values
        found.setdefault(field, []).append(pd.Series(own[study.rows], study.X.index, name=name))
    fields: dict[str, Any] = {
        k: v[0] if len(v) == 1 else pd.concat(v, axis=1) for k, v in found.items()
    }
    return replace(study, **fields)


def check_not_counts(
    table: pd.DataFrame, roles: dict[Hashable, str], named: list[Hashable]
) -> None:
    """Refuse a table of counts, in which each row is a distinct combination with its frequency."""
    for name in filter(is_frequency, table.columns):
        column = table[name]
        if name in named or roles.get(name) == "outcome" or column.dtype.kind not in "iuf":
            continue
        others = table.drop(columns=[name])
        # A person's own frequency of something comes with measurements, which tell rows apart.
        coarse = (others.nunique() <= max(len(table) / 2, 2)).all()
        varied = not others.duplicated().any() or column.nunique() > len(table) / 10
        if coarse and varied and (column % 1 == 0).all() and column.max() > 1:
            raise InputError(
                f"Each row seems to stand for the number of people in {name!r}, and effmod needs a "
                "row for each person. Expand the rows: in pandas, "
                f"table.loc[table.index.repeat(table[{name!r}])]. If it is a covariate, name it "
                "with --covariates."
            )


def undeclared(
    table: pd.DataFrame, roles: dict[Hashable, str], study: Study, ours: bool
) -> list[Note]:
    """Cautions for what the table shows and the study does not declare. Sets may be `ours`."""
    table = table[[name for name in table.columns if name not in roles]].iloc[study.rows]
    notes = []
    if study.treatment is not None:
        n_clusters = None if study.cluster is None else len(set_codes(study.cluster)[1])
        notes += treated_by_site(table, study.treatment.to_numpy(bool), n_clusters)
    if study.sampling_weight is None:
        exported = [] if ours or study.matched_set is None else _foreign_weights(table, study)
        notes += exported or weight_notes(table.columns)
    return notes


def _foreign_weights(table: pd.DataFrame, study: Study) -> list[Note]:
    """A matching program gives one weight to the treated of like sets, unless it had others."""
    arms = 2 * set_codes(study.matched_set)[0] + study.treatment.to_numpy(int)
    for name in (name for name in filter(is_weight, table.columns) if _is_number(table[name])):
        weights = table[name].astype(float).groupby(arms).agg(["min", "max", "size"])
        treated = weights[weights.index % 2 == 1]
        sizes = weights["size"].groupby(weights.index // 2).sum()
        alike = treated.groupby([treated["size"].to_numpy(), sizes[treated.index // 2].to_numpy()])
        if (alike["max"].max() > 1.01 * alike["min"].min()).any():
            sources = weight_sources(table)
            source = f"those in {sources[0]!r}" if sources else "sampling weights"
            text = (
                f"The weights in {name!r} are not the matching's own: they seem to include "
                f"{source}, so the unweighted analysis describes the sample and not "
                f"the population. Name the sampling weight with {NAME_WEIGHTS}."
            )
            return [Note(text, "undeclared_weights")]
    return []


def weight_sources(table: pd.DataFrame) -> list[Hashable]:
    """The columns of which a matching program's weights are a few multiples: sampling weights."""
    numbers = [name for name in table.columns if _is_number(table[name])]
    found = []
    for name, other in product(filter(is_weight, numbers), numbers):
        weights, values = (table[one].to_numpy(float, na_value=np.nan) for one in (name, other))
        used = (weights > 0) & (values > 0)
        if other != name and used.any() and not (values[weights > 0] <= 0).any():
            ratios = np.log(weights[used] / values[used]).round(2)
            if 3 * len(np.unique(ratios)) < len(np.unique(np.log(weights[used]).round(2))):
                found.append(other)
    return found


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"
