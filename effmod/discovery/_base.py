"""What all tree discoverers share: reading the data, and using the fitted tree."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted, validate_data

from effmod.data._arguments import check_whole, random_stream
from effmod.data._covariates import Covariate, as_table
from effmod.data._errors import InputError, of_kind
from effmod.data._set_level import set_level
from effmod.data._sets import MatchedSets, matched_sets
from effmod.data._types import Floats, Ints
from effmod.discovery._bins import Binned, Step, bin_columns, build_tree
from effmod.discovery._grow import grow
from effmod.discovery._prune import cross_validated_steps, with_min_leaves
from effmod.discovery._response import scaled_ranks, standardized, tied_differences
from effmod.discovery._tree import (
    NodeTransformer,
    input_names,
    leaves_of,
    route,
)
from effmod.discovery._tree_json import MAX_LEAVES

MAX_FOLDS = 100
_GROUPS = ["matched set of the pseudo-effect", "its set or cluster"]

_SEARCH_ON_PEOPLE = (
    "In cross-validation, folds must keep sets whole: give the search to SubgroupDiscovery as its "
    "discoverer, or enable metadata routing and use cv=GroupKFold() with groups=matched_set."
)


class TreeDiscoverer(NodeTransformer):
    """A discoverer; subclasses say how the splits are found."""

    __metadata_request__score: ClassVar = {"treatment": True, "matched_set": True}

    target: str
    min_leaves: int
    max_leaves: int
    min_sets_leaf: int
    random_state: Any

    @abstractmethod
    def _prepare(self) -> None:
        """Check the subclass's own settings, before any data is read."""

    @abstractmethod
    def _find_steps(
        self, columns: list[Binned], values: dict[str, Covariate], response: Floats, groups: Ints
    ) -> dict[int, Step]:
        """The splits. The two rows of `groups` number each row's set, and what folds keep whole."""

    def _fewest_rows(self, groups: Ints) -> int:
        return round(int(self.min_sets_leaf) * groups.shape[1] / (int(groups[0].max()) + 1))

    def _pruned_steps(
        self, columns: list[Binned], response: Floats, groups: Ints, cv: int, n_holdout: int | None
    ) -> dict[int, Step]:
        """Grow and prune by least squares or, given the holdout's size, by the honest criterion."""
        least, most = int(self.min_leaves), int(self.max_leaves)
        fewest = max(self._fewest_rows(groups), 2 if n_holdout else 1)
        n_sets, n_units = (groups.max(axis=1) + 1).tolist()
        n_holdout = n_holdout and round(n_holdout * len(response) / n_sets)
        limits = {"min_leaves": least, "max_leaves": most, "min_sets_leaf": fewest}
        if least == most or n_units == 1:
            limits["max_leaves"] = least
            ones = np.ones(len(response), dtype=np.intp)
            return dict(enumerate(grow(columns, response, ones, 0, n_holdout, **limits).steps))
        n_folds = min(int(cv), n_units)
        folds = random_stream(self.random_state, "fold").permutation(n_units)[groups[1]] % n_folds
        grown = grow(columns, response, folds, n_folds, n_holdout, **limits)
        kept = with_min_leaves(cross_validated_steps(grown, n_holdout), least)
        return {t: grown.steps[t] for t in kept}

    def fit(self, X: Any, y: Any, *, treatment: Any = None, matched_set: Any = None) -> Self:
        """Grow the tree on all the given sets, which then cannot also test it.

        The arguments are those of `SubgroupDiscovery.fit`.
        """
        if self.target not in ("rank", "difference"):
            raise InputError(f"target must be 'rank' or 'difference'; got {self.target!r}.")
        check_whole("max_leaves", self.max_leaves, 1, MAX_LEAVES)
        check_whole("min_leaves", self.min_leaves, 1, self.max_leaves)
        check_whole("min_sets_leaf", self.min_sets_leaf, 1)
        self._prepare()
        table = as_table(X)
        sets = _whole_sets(table, y, treatment, matched_set)
        validate_data(self, table, y, skip_check_array=True)
        groups = np.tile(np.arange(sets.n_sets), (2, 1))
        if _are_pseudo_effects(y):
            groups = np.array([pd.factorize(codes)[0] for codes in y.index.codes])
        columns, values = bin_columns(set_level(table, sets), self.min_sets_leaf)
        ranks = scaled_ranks(sets)
        response = standardized(ranks if self.target == "rank" else tied_differences(sets))
        room = min(self.max_leaves, (int(groups[0].max()) + 1) // int(self.min_sets_leaf))
        splittable = room > 1 and columns and response.any()
        steps = self._find_steps(columns, values, response, groups) if splittable else {}
        self.tree_, _ = build_tree(steps, (sets.fingerprint(),))

        leaves = leaves_of(self.tree_, values, sets.n_sets)
        sizes = np.bincount(leaves).clip(min=1)
        self._leaf_differences = np.bincount(leaves, sets.differences()) / sizes
        self._leaf_ranks = np.bincount(leaves, ranks) / sizes
        self._fitted_on_people = sets.rows is not None
        return self

    def apply(self, X: Any, matched_set: Any = None) -> Ints:
        """Each row's leaf, as its position in ``tree_.nodes``; see `SubgroupTree.apply`."""
        check_is_fitted(self, "tree_")
        table = as_table(X)
        validate_data(self, table, reset=False, skip_check_array=True)
        return route(self.tree_, table, input_names(self), matched_set)

    def predict(self, X: Any, matched_set: Any = None) -> Floats:
        """The mean difference in each row's leaf, among the sets that grew the tree.

        Those sets chose the leaves, so the means exaggerate how much the leaves differ.
        `SubgroupDiscovery.predict` estimates the effects on the holdout.
        """
        leaves = self.apply(X, matched_set)
        return self._leaf_differences[leaves]

    def score(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any = None,
        matched_set: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """How well the leaves predict the ranks of new sets' differences, as an R².

        A bare root scores 0. The measure is the same for every setting, `target` included,
        so a search can compare them. The arguments are those of `fit`. Sets are not weighted;
        `sample_weight` is there because a routed Pipeline passes it, and must be None.
        """
        if sample_weight is not None:
            raise InputError("Matched sets are not weighted. Leave out sample_weight.")
        leaves = self.apply(X, matched_set)
        if self._fitted_on_people and matched_set is None and np.ndim(y) == 1:
            raise InputError(
                "This discoverer was fitted on a row per person, so score needs treatment and "
                f"matched_set too. {_SEARCH_ON_PEOPLE}"
            )
        sets = _whole_sets(X, y, treatment, matched_set)
        if sets.rows is not None:
            leaves = leaves[sets.rows[sets.offsets[:-1]]]
        ranks = scaled_ranks(sets)
        error = np.sum((ranks - self._leaf_ranks[leaves]) ** 2)
        return float(1 - error / np.sum(ranks**2)) if ranks.any() else 0.0


def pseudo_effects(values: Floats, groups: Ints) -> pd.Series:
    """A y whose index carries each row's set and cluster through any pipeline or search."""
    levels = [pd.RangeIndex(int(codes.max()) + 1) for codes in groups]
    return pd.Series(values, pd.MultiIndex(levels, list(groups), names=_GROUPS))


def _are_pseudo_effects(y: Any) -> bool:
    return isinstance(y, pd.Series) and list(y.index.names) == _GROUPS


def _whole_sets(X: Any, y: Any, treatment: Any, matched_set: Any) -> MatchedSets:
    y = y.to_numpy() if _are_pseudo_effects(y) else y
    try:
        return matched_sets(X, y, treatment, matched_set)
    except InputError as error:
        if of_kind(error.args, "incomplete_sets"):
            raise InputError(f"{error} {_SEARCH_ON_PEOPLE}") from None
        raise
