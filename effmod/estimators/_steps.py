"""The steps of an honest analysis: read the sets, split them, discover on some, test on others."""

import copy
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from effmod.data._arguments import fill_in, parts_of, seeded_globally
from effmod.data._covariates import Table, as_table, column_names, read_column
from effmod.data._errors import InputError, counted
from effmod.data._honesty import fingerprint
from effmod.data._set_level import MIXED, set_level
from effmod.data._sets import MatchedSets, matched_sets
from effmod.data._types import Bools, Ints
from effmod.discovery._base import TreeDiscoverer, input_names
from effmod.discovery._causal_tree import CausalTreeDiscoverer
from effmod.discovery._factors import FactorSubgroups
from effmod.discovery._nodes import Tree
from effmod.discovery._response import scaled_ranks, standardized, tied_differences
from effmod.discovery._split import HonestSplit
from effmod.discovery._tree import SubgroupTree, plain_tree
from effmod.estimators._prepared import Prepared
from effmod.inference.claims._splits import Comparison
from effmod.inference.effects._shift import Shift
from effmod.inference.search._subgroups import Subgroups


class Sample(NamedTuple):
    """Matched sets with their covariates, a row per set."""

    table: Table
    prepared: Prepared

    @property
    def sets(self) -> MatchedSets:
        return self.prepared.sets

    def take(self, index: Ints) -> "Sample":
        return Sample(self.table.take(index, axis=0), self.prepared.take(index))

    def apart(self, index: Ints) -> "Sample":
        return Sample(self.table.take(index, axis=0), self.prepared.apart(index))


@dataclass(frozen=True, eq=False)
class Proposal:
    """A fitted discoverer, its tree, and the way from covariates to the tree's columns."""

    discoverer: Any
    tree: Tree
    transformers: tuple[Any, ...] = ()
    #: The names of the tree's input columns, in order; None where it finds them by name.
    names: list[str] | None = None
    #: The estimator that grew the tree, inside any pipeline or search; None for a fixed tree.
    grower: Any = None

    @property
    def frozen(self) -> bool:
        return self.grower is None

    def inputs(self, table: Table) -> tuple[Table, list[str]]:
        """The table that the tree reads, with its column names."""
        for transformer in self.transformers:
            table = as_table(transformer.transform(table))
        if self.names is not None and table.shape[1] != len(self.names):
            raise InputError(
                f"X has {counted(table.shape[1], 'column')}, but the discoverer was fitted on "
                f"{len(self.names)}. Pass the same columns."
            )
        return table, self.names or column_names(table)


def read_sample(table: Table, prepared: Prepared) -> Sample:
    """Reduce either form of the data to a row per set. `table` comes from `as_table`."""
    sets = prepared.sets
    if sets.rows is None:
        # Refuse bad values before the split, whichever part they would fall in.
        dtypes = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype] * table.shape[1]
        for j, (name, dtype) in enumerate(zip(column_names(table), dtypes, strict=True)):
            if dtype.kind not in "biu":
                read_column(table, j, name)
    return Sample(set_level(table, sets), prepared)


def split_sets(splitter: Any, sample: Sample, seed: int) -> tuple[Ints, Ints]:
    """The positions of the discovery sets and the holdout sets, from the splitter's first split."""
    n_sets = sample.sets.n_sets
    if splitter is None:
        return next(HonestSplit(random_state=seed).split(sample.table))
    if isinstance(splitter, str) or not hasattr(splitter, "split"):
        raise InputError(
            "splitter must be a scikit-learn splitter, such as HonestSplit(discovery_size=0.25) "
            f"or PredefinedSplit; got a {type(splitter).__name__}."
        )
    splitter = copy.deepcopy(splitter)
    fill_in(splitter, random_state=seed)
    wants_groups = (
        not isinstance(splitter, HonestSplit)
        and hasattr(splitter, "get_metadata_routing")
        and splitter.get_metadata_routing().consumes("split", ["groups"])
    )
    # The splitter sees no outcomes: its y is constant, and each set is its own group.
    groups = [np.arange(n_sets)] if wants_groups else []
    splits = iter(splitter.split(sample.table, np.zeros(n_sets, dtype=np.int8), *groups))
    discovery, holdout = map(np.sort, next(splits, (np.empty(0), np.empty(0))))
    if not len(discovery) or not len(holdout):
        raise InputError(f"Too few sets to split: the splitter left a part of {n_sets:,} empty.")
    both = np.concatenate([discovery, holdout])
    if both.dtype.kind not in "iu" or both.min() < 0 or both.max() >= n_sets:
        raise InputError(
            f"The splitter must give positions among the {counted(n_sets, 'set')}, which are in "
            "the order of their labels. It splits sets, not people."
        )
    if np.bincount(both.astype(np.intp)).max() > 1:
        raise InputError(
            "The splitter gave a set twice. The discovery part and the holdout must be disjoint, "
            "and neither may repeat a set."
        )
    return discovery.astype(np.intp), holdout.astype(np.intp)


def discover(discoverer: Any, sample: Sample, n_holdout: int, seed: int) -> Proposal:
    """Fit a copy of the discoverer, or of each in a list, and keep the largest tree."""
    if discoverer is None:
        candidates = [CausalTreeDiscoverer(n_holdout=n_holdout, random_state=seed)]
    else:
        given = discoverer if isinstance(discoverer, list | tuple) else [discoverer]
        if not given or any(isinstance(one, type) or not hasattr(one, "fit") for one in given):
            raise _not_a_discoverer(discoverer)
        for part in given:
            if type(part).__module__.startswith("econml"):
                name = type(part).__name__
                raise InputError(
                    f"{name} estimates effects but finds no subgroups. Pass "
                    f"CATEDiscoverer({name}(...))."
                )
        candidates = [clone(one) for one in given]
        fill_in(candidates, random_state=seed, n_holdout=n_holdout)
    if not isinstance(sample.prepared.measure, Shift):
        _grow_on_values(candidates)
    differences = tied_differences(response(sample))
    proposals = []
    for candidate in candidates:
        if isinstance(candidate, FactorSubgroups):
            raise _not_a_discoverer(candidate)
        with nullcontext() if isinstance(candidate, TreeDiscoverer) else seeded_globally(seed):
            candidate.fit(sample.table, differences)
        proposals.append(_unwrap(candidate))
    largest = max(proposals, key=lambda proposal: proposal.tree.n_leaves)
    needed = 2 * min(getattr(proposal.grower, "min_sets_leaf", 0) for proposal in proposals)
    if largest.tree.n_leaves == 1 and sample.sets.n_sets < needed:
        raise InputError(
            f"Too few sets to split: the discovery part has {counted(sample.sets.n_sets, 'set')}, "
            f"and two leaves need {needed}. Lower the discoverer's min_sets_leaf, raise "
            "discovery_size, or test planned subgroups on all the sets with SubmaxTest."
        )
    return largest


def response(sample: Sample) -> MatchedSets:
    """Sets whose differences are on the scale that is tested."""
    measure = sample.prepared.measure
    if isinstance(measure, Shift):
        return sample.sets.adjusted()
    tau, scores, _ = measure.linearised(measure.prepare(sample.sets))
    return matched_sets(None, scores if measure.is_ratio else scores + tau)


def _grow_on_values(candidates: list[Any]) -> None:
    """Ranks would find where the typical shift differs, which is another question."""
    for part in parts_of(candidates):
        if isinstance(part, TreeDiscoverer) and part.target == "rank":
            part.target = "difference"


def _unwrap(discoverer: Any) -> Proposal:
    """Find the tree inside pipelines, searches and frozen estimators."""
    final, transformers, frozen = discoverer, [], False
    while True:
        if isinstance(final, FrozenEstimator):
            final, frozen = final.estimator, True
        elif isinstance(final, Pipeline):
            transformers += [step for _, step in final.steps[:-1] if hasattr(step, "transform")]
            final = final[-1]
        elif hasattr(final, "best_estimator_"):
            final = final.best_estimator_
        else:
            break
    if isinstance(final, SubgroupTree):
        return Proposal(discoverer, plain_tree(final), tuple(transformers))
    if not isinstance(getattr(final, "tree_", None), SubgroupTree):
        raise _not_a_discoverer(final)
    tree, grower = plain_tree(final.tree_), None if frozen else final
    if isinstance(inner := getattr(final, "_proposal", None), Proposal):
        steps = (*transformers, *inner.transformers)
        return Proposal(discoverer, tree, steps, inner.names, grower)
    names = None
    if hasattr(final, "n_features_in_") and not hasattr(final, "feature_names_in_"):
        names, better = input_names(final), _names_out(transformers)
        if len(set(better)) == len(better) == len(names):
            tree, names = tree.renamed(dict(zip(names, better, strict=True))), better
    return Proposal(discoverer, tree, tuple(transformers), names, grower)


def _names_out(transformers: list[Any]) -> list[str]:
    """The names of the arrays that the transformers put out, if they all can say."""
    names: Any = None
    for transformer in transformers:
        if not hasattr(transformer, "get_feature_names_out"):
            return []
        names = transformer.get_feature_names_out(names)
    return [] if names is None else [str(name) for name in names]


def _not_a_discoverer(given: Any) -> InputError:
    if isinstance(given, FactorSubgroups):
        return InputError(
            "FactorSubgroups reads no outcomes, so it needs no split. Test it on all the sets "
            "with make_pipeline(FactorSubgroups(), SubmaxTest())."
        )
    return InputError(
        "discoverer must be a discoverer such as CausalTreeDiscoverer(), a Pipeline that ends in "
        f"one, a search over one with refit=True, or a list of these; got {given!r}."
    )


def raised_nodes(proposal: Proposal, discovery: Sample) -> Bools | None:
    """The nodes whose effects lie above the rest in the discovery part; None if none do."""
    members = locate(proposal, discovery)[1]
    sets = response(discovery)
    if isinstance(discovery.prepared.measure, Shift):
        # The ranks are centred multiples of 1 / 2n, so anything smaller is rounding error.
        raised = scaled_ranks(sets) @ members > 0.25 / len(members)
    else:
        raised = standardized(sets.differences()) @ members > 1e-6
    return raised if raised.any() else None


def locate(proposal: Proposal, holdout: Sample) -> tuple[Proposal, Bools]:
    """The proposal with its rules worded to cover the holdout, and the holdout's nodes."""
    values, _ = proposal.tree.read(*proposal.inputs(holdout.table))
    tree = proposal.tree.covering(values)
    return replace(proposal, tree=tree), tree.members(tree.leaves(values, holdout.sets.n_sets))


def tree_subgroups(tree: Tree, leaves: Ints) -> Subgroups:
    """Every node but the root, for sets in these leaves."""
    is_found = np.bincount(leaves) > 0
    by_leaf = Subgroups.of(tree.members(np.flatnonzero(is_found)), tree.rules()[1:])
    return replace(by_leaf, cells=by_leaf.cells[is_found.cumsum() - 1].take(leaves))


def tree_comparisons(tree: Tree) -> tuple[Comparison, ...]:
    """The two sides of each split, as rows of the subgroups, which leave out the root."""
    parents = np.array(tree.parents()[1:])
    return tuple(
        Comparison(split.column, *np.flatnonzero(parents == node).tolist())
        for node, split in enumerate(tree.splits)
        if split
    )


def was_grown_on(proposal: Proposal, *tested: Sample) -> bool:
    """Whether a frozen tree was grown on one of these samples."""
    return proposal.frozen and any(fingerprint(s.sets) in proposal.tree.grown_on for s in tested)


def tree_notes(proposal: Proposal, seen: str = "the discovery part") -> list[str]:
    """What a reader must know to read the tree's rules."""
    notes = []
    if proposal.frozen:
        notes.append(
            "The tree was fixed beforehand, so the discovery part went unused. "
            "make_pipeline(tree, SubmaxTest()) tests it on all the sets."
        )
    if proposal.transformers:
        notes.append("The rules refer to the columns as the pipeline transformed them.")
    for column in proposal.tree.columns:
        if column.has_other_levels:
            notes.append(
                f"Levels of {column.name!r} that were rare or unseen in {seen} go to "
                "the subgroups whose rule says 'not in' or '≠'."
            )
        if MIXED in column.levels:
            notes.append(f"{MIXED} stands for the sets whose members differ on {column.name!r}.")
    return notes
