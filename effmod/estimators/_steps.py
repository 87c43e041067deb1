"""Grow a tree on the discovery part, and find its nodes in the holdout."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import PredefinedSplit
from sklearn.pipeline import Pipeline

from effmod.data._arguments import fill_in, is_whole, parts_of, random_stream, seeded_globally
from effmod.data._design import as_they_appear
from effmod.data._errors import InputError, counted
from effmod.data._sets import MatchedSets, matched_sets
from effmod.data._types import Bools, Ints
from effmod.discovery._base import TreeDiscoverer, pseudo_effects
from effmod.discovery._causal_tree import CausalTreeDiscoverer
from effmod.discovery._factors import FactorSubgroups
from effmod.discovery._response import scaled_ranks, standardized, tied_differences
from effmod.discovery._tree import (
    SubgroupTree,
    changed,
    covering,
    input_names,
    leaves_of,
    members_of,
    read_columns,
    renamed,
)
from effmod.estimators._base import TreeModel, tree_inputs
from effmod.estimators._sample import Sample
from effmod.inference.measures._measure import Measure
from effmod.inference.measures._people import common_effect, scorer_of


@dataclass(frozen=True, eq=False)
class Proposal:
    """A fitted discoverer, its tree, and the way from covariates to the tree's columns."""

    discoverer: Any
    tree: SubgroupTree
    transformers: tuple[Any, ...] = ()
    #: The names of the tree's input columns, in order; None where it finds them by name.
    names: list[str] | None = None
    #: The estimator that grew the tree, inside any pipeline or search; None for a fixed tree.
    grower: Any = None

    @property
    def frozen(self) -> bool:
        return self.grower is None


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
    if not _ranks_suit(sample.measure):
        _grow_on_values(candidates)
    differences: Any = tied_differences(response(sample))
    if (sets := sample.sets).cluster is not None or sample.measure.of_people:
        groups = np.array(
            [sets.owners, sets.owners if sets.cluster is None else as_they_appear(sets.cluster)]
        )
        groups = groups if sample.measure.of_people else groups[:, sets.offsets[:-1]]
        differences = pseudo_effects(differences, groups)
        _keep_whole(candidates, groups[1], seed)
    proposals = []
    for candidate in candidates:
        if isinstance(candidate, FactorSubgroups):
            raise _not_a_discoverer(candidate)
        with nullcontext() if isinstance(candidate, TreeDiscoverer) else seeded_globally(seed):
            candidate.fit(sample.covariates, differences)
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
    """What a tree is grown on, as differences: one for each set, or each person's pseudo-effect.

    That is the common estimate, plus the person's score over the mean slope.
    """
    measure = sample.measure
    if _ranks_suit(measure):
        return sample.sets.adjusted()
    if measure.model is not None:
        sets = measure.prepare(sample.sets)
        rows = np.arange(len(sets.values) if measure.of_people else sets.n_sets)
        scorer = scorer_of(measure.model, measure.set_model, sets, rows, measure.of_people)[0]
        if not np.isfinite(tau := common_effect(scorer, measure.axis(sets), measure.is_ratio)):
            return matched_sets(None, np.zeros(len(sample.covariates)))
        scores, slopes, *_ = scorer(tau)
        if len(scores) > len(rows):
            scores, slopes = (np.add.reduceat(one, sets.offsets[:-1]) for one in (scores, slopes))
        return matched_sets(None, tau + scores / (slopes.mean() or 1.0))
    assert measure.linearised is not None
    tau, scores, _ = measure.linearised(measure.prepare(sample.sets))
    return matched_sets(None, scores if measure.is_ratio else scores + tau)


def _ranks_suit(measure: Measure) -> bool:
    """People's scores for a shift are robust already, and ranks would lose their weights."""
    return measure.effect == "shift" and not measure.scores_people


def _keep_whole(candidates: list[Any], units: Ints, seed: int) -> None:
    """Give a search that would make its own folds of rows folds of whole sets or clusters."""
    for part in parts_of(candidates):
        folds = getattr(part, "cv", False)
        if not isinstance(part, TreeDiscoverer) and (folds is None or is_whole(folds)):
            order = random_stream(seed, "search").permutation(units.max() + 1)
            part.cv = PredefinedSplit(order[units] % (folds or 5))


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
        return Proposal(discoverer, changed(final), tuple(transformers))
    if not isinstance(getattr(final, "tree_", None), SubgroupTree):
        raise _not_a_discoverer(final)
    tree, grower = changed(final.tree_), None if frozen else final
    if isinstance(final, TreeModel):
        steps = (*transformers, *final._transformers)
        return Proposal(discoverer, tree, steps, final._tree_inputs, grower)
    names = None
    if hasattr(final, "n_features_in_") and not hasattr(final, "feature_names_in_"):
        names, better = input_names(final), _names_out(transformers)
        if len(set(better)) == len(better) == len(names):
            tree, names = renamed(tree, dict(zip(names, better, strict=True))), better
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
    if _ranks_suit(discovery.measure):
        # The ranks are centred multiples of 1 / 2n, so anything smaller is rounding error.
        raised = scaled_ranks(sets) @ members > 0.25 / len(members)
    else:
        raised = standardized(sets.differences()) @ members > 1e-6
    return raised if raised.any() else None


def locate(proposal: Proposal, holdout: Sample) -> tuple[Proposal, Bools]:
    """The proposal with its rules worded to cover the holdout, and the holdout's nodes."""
    inputs = tree_inputs(holdout.covariates, proposal.transformers, proposal.names)
    values, _ = read_columns(proposal.tree, *inputs)
    tree = changed(covering(proposal.tree, values), of_people=holdout.measure.of_people)
    return replace(proposal, tree=tree), members_of(tree, leaves_of(tree, values, len(inputs[0])))
