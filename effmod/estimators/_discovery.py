"""Discover subgroups on one part of the sets and test them on the rest."""

from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted, validate_data

from effmod.data._arguments import resolve_seed
from effmod.data._covariates import as_table
from effmod.data._errors import counted
from effmod.data._honesty import fingerprint, marked_dishonest
from effmod.data._set_level import set_level_by_label
from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.discovery._base import NodeTransformer, input_names
from effmod.discovery._tree import SubgroupTree
from effmod.estimators._account import code_of_discovery, growth
from effmod.estimators._reporting import TreeReportMixin, keep
from effmod.estimators._steps import (
    Sample,
    discover,
    locate,
    raised_nodes,
    read_sample,
    split_sets,
    tree_notes,
    was_grown_on,
)
from effmod.estimators._submax import SubmaxTest, fit_on_sets, scoring_of, settings_of
from effmod.report._part import Part
from effmod.report._result import Result, result_of


class SubgroupDiscovery(TreeReportMixin, NodeTransformer):
    """Discover subgroups on one part of the matched sets, and test them on the holdout.

    This is the de novo method of Lee, Small and Dominici. The discoverer sees only the discovery
    part, with a row per set and the treated-minus-control differences as its y. So however it
    searches, the test keeps its level.

    Parameters
    ----------
    discoverer : estimator or list, optional
        By default ``CausalTreeDiscoverer()``. Also a Pipeline that ends in a discoverer, a search
        such as `GridSearchCV` over one, a frozen one, a `SubgroupTree`, or a list of these, of
        which the first with the most leaves is kept. Any ``random_state`` or ``n_holdout`` inside
        that is None is filled in.
    test : SubmaxTest, optional
        By default ``SubmaxTest()``.
    splitter : scikit-learn splitter, optional
        By default ``HonestSplit(discovery_size=0.25)``. It splits sets, which with a row per
        person are in the order of their labels. The training part of its first split discovers,
        and the test part is the holdout.
    random_state : int, optional
        The seed. Left out, one is drawn and kept in `seed_`. Choose it before seeing results:
        trying seeds until one rejects voids the p-value.

    Attributes
    ----------
    tree_ : SubgroupTree
        The subgroups, with rules worded to cover both parts.
    discoverer_ : estimator
        The discoverer, fitted on the discovery part.
    test_ : SubmaxTest
        The test, fitted on the holdout.
    discovery_index_, holdout_index_ : ndarray
        The row positions in X of the two parts.
    pvalue_ : float
        The bound on the p-value.
    reject_ : bool
        The test's decision.
    seed_ : int
        The `random_state` that repeats this fit.
    n_sets_ : int
        The number of sets in both parts together.
    notes_ : list of str
        What was left out, and whatever else a reader of the results must know.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"male": rng.integers(2, size=2000), "age": rng.integers(20, 80, 2000)})
    >>> differences = rng.normal(loc=X["male"])
    >>> model = SubgroupDiscovery(random_state=0).fit(X, differences)
    >>> model.tree_.features_used[0], model.reject_
    ('male', True)
    """

    #: Whether the profile calibration tests each node only in the direction it was discovered in.
    _directed = False

    def __init__(
        self,
        discoverer: Any = None,
        test: Any = None,
        *,
        splitter: Any = None,
        random_state: Any = None,
    ) -> None:
        self.discoverer = discoverer
        self.test = test
        self.splitter = splitter
        self.random_state = random_state

    def fit(self, X: Any, y: Any, *, treatment: Any = None, matched_set: Any = None) -> Self:
        """Split the sets, discover on one part and test on the other.

        Parameters
        ----------
        X : table
            Covariates measured before treatment, with a row per set or a row per person.
        y : array-like
            With a row per set, the treated-minus-control differences, or the outcomes with the
            treated first and NaN for padding. With a row per person, the outcomes.
        treatment, matched_set : array-like, optional
            With a row per person, who was treated and each row's set.
        """
        seed = resolve_seed(self.random_state)
        table = as_table(X)
        sample = read_sample(table, y, treatment, matched_set)
        test = SubmaxTest() if self.test is None else self.test
        settings_of(test)
        # The scores are chosen on all the sets, so that no split changes them.
        scoring = scoring_of(test, sample.sets)
        first, second = split_sets(self.splitter, sample, seed)
        discovery, holdout = sample.take(first), sample.take(second)
        proposal = discover(self.discoverer, discovery, len(second), seed)
        if was_grown_on(proposal, sample, holdout):
            holdout = Sample(holdout.table, marked_dishonest(holdout.sets))
        raised = raised_nodes(proposal, discovery) if self._directed else None
        proposal, members = locate(proposal, holdout)
        tree = proposal.tree
        self.test_ = fit_on_sets(
            clone(test), holdout.sets, members, tree.rules()[1:], scoring, raised
        )
        if not proposal.frozen:
            tree = tree._replace(grown_on=(*tree.grown_on, fingerprint(sample.sets)))

        validate_data(self, table, y, skip_check_array=True)
        self._proposal, self.seed_ = proposal, seed
        self.discoverer_, self.tree_ = proposal.discoverer, SubgroupTree(**tree._asdict())
        self.discovery_index_, self.holdout_index_ = (
            index if part.sets.rows is None else np.sort(part.sets.rows)
            for index, part in ((first, discovery), (second, holdout))
        )
        self._keep(sample.sets, len(first) + len(second))
        return self

    def _keep(self, sets: MatchedSets, n_used: int) -> None:
        tested, tree = result_of(self.test_), self._proposal.tree
        notes = [*sets.notes, *tree_notes(self._proposal), *tested.notes]
        if tree.n_leaves == 1:
            notes.append(
                "The tree has no split, so there were no subgroups to test and the p-value is 1. "
                "That is not evidence that the effect is the same for everyone."
            )
        if unused := sets.n_sets - n_used:
            notes.insert(0, f"The splitter left out {counted(unused, 'set')}.")
        part = Part(
            tested.test, tree, growth(self, self._proposal.grower), tuple(dict.fromkeys(notes))
        )
        code = code_of_discovery(
            type(self).__name__, self, tested.code, splitter=self.splitter, random_state=self.seed_
        )
        keep(self, Result((part,), n_used, part.notes, code, self.seed_))

    def apply(self, X: Any, matched_set: Any = None) -> Ints:
        """Each row's leaf, as its position in ``tree_.nodes``; see `SubgroupTree.apply`."""
        check_is_fitted(self, "tree_")
        table, names = as_table(X), input_names(self)
        validate_data(self, table, reset=False, skip_check_array=True)
        if not self._proposal.transformers:
            return self._proposal.tree.route(table, self._proposal.names or names, matched_set)
        if matched_set is None:
            return self._proposal.tree.route(*self._proposal.inputs(table))
        table, set_of_row = set_level_by_label(table, names, matched_set)
        return self._proposal.tree.route(*self._proposal.inputs(table))[set_of_row]

    def predict(self, X: Any, matched_set: Any = None) -> Floats:
        """The effect in each row's leaf, estimated on the holdout with no hidden bias.

        A leaf with no holdout sets takes the estimate of the nearest node above it that has some.
        The arguments are those of `apply`.
        """
        leaves = self.apply(X, matched_set)
        test, parents = self._result.test, self._proposal.tree.parents()
        estimates = np.empty(len(parents))
        for leaf in np.flatnonzero(np.bincount(leaves)):
            node = int(leaf)
            while node and not test.analysis.sizes[node - 1]:
                node = parents[node]
            estimates[leaf] = test.estimate(node - 1 if node else None)
        return estimates[leaves]
