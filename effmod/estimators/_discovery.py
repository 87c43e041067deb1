"""Discover subgroups on one part of the sets and test them on the rest."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import validate_data

from effmod.data._arguments import resolve_seed
from effmod.data._covariates import as_table
from effmod.data._errors import counted
from effmod.data._honesty import fingerprint, marked_dishonest
from effmod.data._sets import MatchedSets
from effmod.discovery._tree import SubgroupTree
from effmod.estimators._account import code_of_discovery, growth
from effmod.estimators._prepared import Prepared
from effmod.estimators._reporting import keep
from effmod.estimators._steps import (
    Sample,
    discover,
    locate,
    raised_nodes,
    read_sample,
    split_sets,
    tree_comparisons,
    tree_notes,
    was_grown_on,
)
from effmod.estimators._submax import SubmaxTest, choice_of, fit_on_sets
from effmod.estimators._tree_model import TreeModel
from effmod.inference.search._subgroups import Subgroups
from effmod.report._result import Result, result_of


class SubgroupDiscovery(TreeModel):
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
    adjust : "auto", regressor or None, default="auto"
        Where members of a set differ on a covariate, take a baseline from the outcomes; see
        `predict_baseline`. The discovery part has its own, which never sees the holdout's
        outcomes. None tests the outcomes as they are.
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
    effect_ : str
        The effect measure. For any but the shift, the tree is grown on the sets' residuals on that
        scale, whatever the discoverer's `target`.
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
        adjust: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.discoverer = discoverer
        self.test = test
        self.splitter = splitter
        self.adjust = adjust
        self.random_state = random_state

    def fit(
        self, X: Any, y: Any, *, treatment: Any = None, matched_set: Any = None, event: Any = None
    ) -> Self:
        """Split the sets, discover on one part and test on the other.

        Parameters
        ----------
        X : table
            Covariates measured before treatment, with a row per set or a row per person.
        y : array-like
            With a row per set, the treated-minus-control differences, or the outcomes with the
            treated first and NaN for padding. With a row per person, the outcomes.
        treatment, matched_set : array-like, optional
            With a row per person, who was treated and each row's set. Keep the unmatched in,
            with a missing label: the baseline learns from them.
        event : array-like, shaped like y, optional
            Where y holds times: true or 1 where the event was seen, and 0 for censoring.
        """
        table, test = as_table(X), SubmaxTest() if self.test is None else self.test
        people = {"treatment": treatment, "matched_set": matched_set, "event": event}
        prepared = Prepared.of(table, y, choice_of(test), self.adjust, **people)
        validate_data(self, table, y, skip_check_array=True)
        return self._fit(read_sample(table, prepared))

    def _fit(self, sample: Sample) -> Self:
        seed, test = (
            resolve_seed(self.random_state),
            SubmaxTest() if self.test is None else self.test,
        )
        first, second = split_sets(self.splitter, sample, seed)
        discovery, holdout = sample.apart(first), sample.take(second)
        proposal = discover(self.discoverer, discovery, len(second), seed)
        tested = holdout.prepared
        if was_grown_on(proposal, sample, holdout):
            tested = replace(tested, sets=marked_dishonest(holdout.sets))
        raised = raised_nodes(proposal, discovery) if self._directed else None
        proposal, members = locate(proposal, holdout)
        tree = proposal.tree
        subgroups = Subgroups.of(members, tree.rules()[1:])
        self.test_ = fit_on_sets(clone(test), tested, subgroups, tree_comparisons(tree), raised)
        if not proposal.frozen:
            tree = tree._replace(grown_on=(*tree.grown_on, fingerprint(sample.sets)))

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
        grown = growth(self, self._proposal.grower)
        part = replace(tested.fits[0], tree=tree, growth=grown, notes=tuple(dict.fromkeys(notes)))
        code = code_of_discovery(
            type(self).__name__, self, tested.code, splitter=self.splitter, random_state=self.seed_
        )
        keep(self, Result((part,), n_used, part.notes, code, self.seed_))
