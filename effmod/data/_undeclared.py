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
    r"(svy|survey|samp(le|ling)?|s|p|per(s|son)?|design|final|pop|hh)[._ ]?(weights?|wg?h?t)"
    r"(\d+f?)?|(weight|wg?h?t)[._ ]?(svy|survey|samp(le|ling)?|design|final)"
    r"|wt(mec|int|saf|fa|ss)\w*|_llcpwt|pwgtp|asecwt|discwt|pspwght"
)
# A level must hold this many people on average to be a site, and not a set or a family.
SITE_SIZE = 5
# Sites still count as treated whole if those who crossed over are this share of the smaller arm.
_CROSSED = 0.05
# Enough rows to rule out nearly every column, before all are read.
_SAMPLE = 2_000


def undeclared_in(
    table: pd.DataFrame, sets: MatchedSets, split: Callable[[], list[str]]
) -> list[Note]:
    """The cautions that covariates call for. `split` gives those that were found to matter."""
    notes = [] if sets.sampling_weight is not None else weight_notes(table.columns)
    names = table.columns if sets.cluster is None else filter(is_cluster_name, table.columns)
    sites = [name for name in names if _may_be_site(table[name])]
    found: list[Note] = []
    if sites and sets.rows is not None:
        table, treated = table.iloc[np.sort(sets.rows)], sets.treated[np.argsort(sets.rows)]
        found = treated_by_site(table[sites], treated, sets.n_clusters)
    if sites and not found and sets.cluster is None:
        found = split_by_site(table, split(), sets.n_sets)
    return found + notes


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


def treated_by_site(table: pd.DataFrame, treated: Bools, n_clusters: int | None) -> list[Note]:
    """A caution if some column's levels are each all treated or all controls, or nearly.

    Where clusters were declared, it must be named like a site, and be far coarser than they are.
    """
    if n_clusters is not None:
        named = filter(is_cluster_name, table.columns)
        table = table[[name for name in named if 2 * table[name].nunique() <= n_clusters]]
    for name in _sites_of(table, pd.Series(treated), _CROSSED):
        text = (
            f"The treatment is constant within each level of {name!r}, or nearly, so whole sites "
            "seem to have been treated, and every p-value is too small. "
            f"Name the site with {NAME_CLUSTER}."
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
                    f"{covariate!r} is constant within each of the {levels:,} levels of {name!r}, "
                    "so if those are sites the difference may be chance. "
                    f"Name the site with {NAME_CLUSTER}."
                )
                return [Note(text, "undeclared_cluster")]
    return []


def _sites_of(table: pd.DataFrame, values: pd.Series, slack: float = 0.0) -> Iterator[Hashable]:
    """The columns with many levels, within each of which the values are constant.

    Those that are named like a site come first. With `slack` there are two values, and that share
    of the rarer one may be exceptions.
    """
    codes = pd.factorize(values)[0]
    for name in sorted(table.columns, key=lambda name: not is_cluster_name(name)):
        # The first rows may have more than their share of the exceptions.
        for rows, allowed in ((slice(_SAMPLE), 5 * slack), (slice(None), slack)):
            levels, own = pd.factorize(table[name].iloc[rows])[0], codes[rows]
            levels, own = levels[levels >= 0], own[levels >= 0]
            usual = np.zeros(len(sizes := np.bincount(levels)), dtype=own.dtype)
            usual[levels] = own
            if slack:
                usual[:] = 2 * np.bincount(levels, own) > sizes
                allowed *= np.bincount(own, minlength=2).min()
            if (usual[levels] != own).sum() > allowed:
                break
        else:
            if len(sizes) < FEWEST_CLUSTERS or len(levels) < SITE_SIZE * len(sizes):
                continue
            # A column that one arm alone has, such as a dose, is no site.
            spread = sizes.max() < len(levels) / 3 or (usual == usual[sizes.argmax()]).sum() > 2
            if spread and np.ptp(usual):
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
