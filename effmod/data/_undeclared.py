"""Signs of clusters and of sampling weights that the user did not declare."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator

import numpy as np
import pandas as pd

from effmod.data._design import FEWEST_CLUSTERS
from effmod.data._errors import Note, NoteKind
from effmod.data._names import folded, is_cluster_name
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools

NAME_CLUSTER = "--cluster (in Python, cluster=...)"
NAME_WEIGHTS = "--weights (in Python, sampling_weight=...)"
UNDECLARED: tuple[NoteKind, ...] = ("undeclared_cluster", "undeclared_weights")
# A plain `weight` or `wt` is as often the body's.
_SAMPLING_WEIGHT = re.compile(
    r"(svy|survey|samp(le|ling)?|s|p|per(s|son)?|design|final|pop|hh)[._ ]?(weights?|wg?h?t)\d*"
    r"|wt(mec|int|saf|fa)\w*|_llcpwt|pwgtp|asecwt"
)
# A level must hold this many people on average to be a site, and not a set or a family.
SITE_SIZE = 5
# Enough rows to rule out nearly every column, before all are read.
_SAMPLE = 2_000


def undeclared_in(
    table: pd.DataFrame, sets: MatchedSets, split: Callable[[], list[str]]
) -> list[Note]:
    """The cautions that covariates call for. `split` gives those that were found to matter."""
    notes = [] if sets.sampling_weight is not None else weight_notes(table.columns)
    sites = [name for name in table.columns if _may_be_site(table[name])]
    if sets.cluster is not None or not sites:
        return notes
    if sets.rows is None:
        return split_by_site(table, split(), sets.n_sets) + notes
    rows = np.sort(sets.rows)
    table, treated = table.iloc[rows], sets.treated[np.argsort(sets.rows)]
    return (
        treated_by_site(table[sites], treated) or split_by_site(table, split(), sets.n_sets)
    ) + notes


def _may_be_site(column: pd.Series) -> bool:
    """A quick look for enough levels, some of which repeat."""
    sample = column.iloc[:: 1 + len(column) // _SAMPLE]
    return FEWEST_CLUSTERS <= sample.nunique() < sample.count()


def is_sampling_weight(name: Hashable) -> bool:
    return bool(_SAMPLING_WEIGHT.fullmatch(folded(name)))


def weight_notes(names: Iterable[Hashable]) -> list[Note]:
    found = [name for name in names if is_sampling_weight(name)]
    text = "{!r} looks like a sampling weight, but the analysis is unweighted, so it describes the "
    text += "sample and not the population. If it is one, "
    text += f"name it with {NAME_WEIGHTS}."
    return [Note(text.format(name), "undeclared_weights") for name in found[:1]]


def treated_by_site(table: pd.DataFrame, treated: Bools) -> list[Note]:
    """A caution if some column's levels are each all treated or all controls."""
    for name in _sites_of(table, pd.Series(treated)):
        text = (
            f"The treatment is constant within each level of {name!r}, so whole sites seem to have "
            "been treated. Their people are not independent, and every p-value is too small. Name "
            f"the site with {NAME_CLUSTER}."
        )
        return [Note(text, "undeclared_cluster")]
    return []


def split_by_site(table: pd.DataFrame, covariates: Iterable[Hashable], n_sets: int) -> list[Note]:
    """A caution if one of the `covariates` is a property of the levels of another column.

    A column that has a level for every set or two, as their labels do, is no site.
    """
    for covariate in (name for name in covariates if name in table):
        for name in _sites_of(table.drop(columns=[covariate]), table[covariate]):
            levels = table[name].nunique()
            if levels * 2 < n_sets and not _is_recoding(table[name], table[covariate]):
                text = (
                    f"{covariate!r} is constant within each of the {levels:,} levels of {name!r}. "
                    "If those are sites, it has only that many independent values, and the "
                    f"difference may be chance. Name the site with {NAME_CLUSTER}."
                )
                return [Note(text, "undeclared_cluster")]
    return []


def _sites_of(table: pd.DataFrame, values: pd.Series) -> Iterator[Hashable]:
    """The columns with many levels, within each of which the values are constant.

    Those that are named like a site come first.
    """
    codes = pd.factorize(values)[0]
    for name in sorted(table.columns, key=lambda name: not is_cluster_name(name)):
        for rows in (slice(_SAMPLE), slice(None)):
            levels, own = pd.factorize(table[name].iloc[rows])[0], codes[rows]
            levels, own = levels[levels >= 0], own[levels >= 0]
            one = np.zeros(count := int(levels.max(initial=-1)) + 1, dtype=own.dtype)
            one[levels] = own
            if (one[levels] != own).any() or (count == len(levels) and rows.stop is None):
                break
        else:
            # A column that one arm alone has, such as a dose, is no site.
            sizes = np.bincount(levels)
            spread = count >= FEWEST_CLUSTERS and sizes.max() < len(levels) / 3
            if spread and len(levels) >= SITE_SIZE * count and len(np.unique(own)) > 1:
                yield name


def _is_recoding(column: pd.Series, values: pd.Series) -> bool:
    """Whether the values are bands of a measurement, as age groups are, or a curve in it."""
    if column.dtype.kind not in "iuf" or is_cluster_name(column.name):
        return False
    ordered = values.groupby(column.to_numpy()).first()
    if ordered.dtype.kind in "iuf":
        steps = np.sign(np.diff(ordered.to_numpy(float)))
        return int(np.count_nonzero(np.diff(steps[steps != 0]))) <= 1
    return int(np.count_nonzero(np.diff(pd.factorize(ordered)[0]))) <= ordered.nunique(dropna=False)
