"""One tree from all the matched sets, in which each split is a submax test."""

import math
from dataclasses import replace
from typing import Any, Self

from sklearn.utils.validation import validate_data

from effmod.data._arguments import check_whole, described
from effmod.data._covariates import as_table
from effmod.data._errors import InputError
from effmod.data._honesty import fingerprint
from effmod.discovery._bins import Step, bin_columns, build_tree
from effmod.discovery._nodes import Tree
from effmod.discovery._tested_tree import Grower, TestedTree
from effmod.discovery._tree import SubgroupTree
from effmod.discovery._tree_json import MAX_LEAVES
from effmod.estimators._account import as_code
from effmod.estimators._prepared import Prepared
from effmod.estimators._reporting import keep
from effmod.estimators._steps import (
    Proposal,
    read_sample,
    tree_comparisons,
    tree_notes,
    tree_subgroups,
)
from effmod.estimators._tree_model import TreeModel
from effmod.inference.claims._notes import small_subgroups
from effmod.inference.effects._choice import Choice
from effmod.inference.search._analysis import Analysis
from effmod.inference.search._settings import Settings
from effmod.report._part import Growth, Part
from effmod.report._result import Result


class SubmaxTree(TreeModel):
    """Find where the effect differs, with all the sets, no holdout and no seed.

    At each node, every cut of every covariate is a candidate, and their largest deviate is tested
    allowing for that search and for hidden bias. A node with n of the N sets is split if its
    p-value is at most ``alpha * n / N``, so the chance of any split where the effect is constant is
    at most `alpha`. This is effmod's own method, checked by simulation.

    The same sets choose the splits and estimate their sizes. A split's interval allows for the
    search; a subgroup's does not, and one that was only just found tends to be overstated.

    Parameters
    ----------
    effect, horizon
        As for `SubmaxTest`. A shift has Huber's scores, and 0/1 outcomes get "difference".
    adjust : "auto", regressor or None, default="auto"
        As for `SubgroupDiscovery`.
    gamma : float, default=1.0
        Γ: every split must withstand this much hidden bias.
    alpha : float, default=0.05
    min_sets_leaf : int, optional
        The fewest sets in a leaf; by default the larger of 30 and the root of the number of sets.
    max_leaves : int, default=16
        From 2 to 257. The clearest splits are made first.

    Attributes
    ----------
    tree_ : SubgroupTree
    pvalue_, reject_
        The root's test: whether the effect differs at all.
    effect_, n_sets_, notes_
        As for `SubgroupDiscovery`.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"male": rng.integers(2, size=1000), "age": rng.integers(20, 80, 1000)})
    >>> model = SubmaxTree().fit(X, rng.normal(loc=X["male"]))
    >>> model.split_table()[["first", "second", "confirmed"]].to_numpy().tolist()
    [['male = 0', 'male = 1', True]]
    """

    def __init__(
        self,
        *,
        effect: str = "auto",
        horizon: float | None = None,
        adjust: Any = "auto",
        gamma: float = 1.0,
        alpha: float = 0.05,
        min_sets_leaf: int | None = None,
        max_leaves: int = 16,
    ) -> None:
        self.effect = effect
        self.horizon = horizon
        self.adjust = adjust
        self.gamma = gamma
        self.alpha = alpha
        self.min_sets_leaf = min_sets_leaf
        self.max_leaves = max_leaves

    def fit(
        self, X: Any, y: Any, *, treatment: Any = None, matched_set: Any = None, event: Any = None
    ) -> Self:
        """Grow and test the tree. The arguments are those of `SubgroupDiscovery.fit`."""
        (settings, choice), table = tree_settings(self), as_table(X)
        people = {"treatment": treatment, "matched_set": matched_set, "event": event}
        sample = read_sample(table, Prepared.of(table, y, choice, self.adjust, **people))
        validate_data(self, table, y, skip_check_array=True)
        grown_on, n_sets = (fingerprint(sample.sets),), sample.sets.n_sets
        fewest = int(self.min_sets_leaf or max(30, math.isqrt(n_sets)))
        if n_sets < 2 * fewest:
            raise InputError(
                f"Too few sets to split: there are {n_sets:,} (n_samples={n_sets}), and two leaves "
                f"need {2 * fewest:,}. Lower min_sets_leaf, or test planned subgroups on all the "
                "sets with SubmaxTest."
            )
        sample = sample.take(sample.sets.content_order())
        measure = sample.prepared.measure
        sets, (columns, values) = measure.prepare(sample.sets), bin_columns(sample.table, fewest)
        grower = Grower(columns, sets, measure, fewest)
        steps, made = grower.grow(float(self.gamma), float(self.alpha), int(self.max_leaves))

        def tested(
            steps: dict[int, Step], candidate: TestedTree | None = None
        ) -> tuple[Tree, TestedTree]:
            tree, order = build_tree(steps, grown_on)
            subgroups = tree_subgroups(tree, tree.leaves(values, n_sets))
            analysis, tests = (
                Analysis.of(sets, subgroups, measure, settings),
                tuple(made[t] for t in order),
            )
            return tree, TestedTree(
                analysis,
                sample.sets,
                tree_comparisons(tree),
                grower.root,
                tests,
                measure,
                candidate,
            )

        tree, test = tested(steps)
        if made and not made[0].passed:
            tree, test = tested({}, candidate=test)
        self._keep(sample.prepared, tree, test, fewest)
        return self

    def _keep(self, prepared: Prepared, tree: Tree, test: TestedTree, fewest: int) -> None:
        self._proposal, self.tree_ = (
            Proposal(None, tree, grower=type(self)),
            SubgroupTree(**tree._asdict()),
        )
        notes = (
            *test.analysis.sets.notes,
            *tree_notes(self._proposal, "the data"),
            *small_subgroups(test.analysis, test.root.tau),
        )
        if tree.n_leaves == self.max_leaves:
            notes += (f"The tree stopped at max_leaves, {tree.n_leaves}; more splits may be real.",)
        limits = {"min_sets_leaf": fewest, "max_leaves": int(self.max_leaves)}
        growth = Growth("SubmaxTree", limits, None, None, 1, None)
        given = self.get_params(deep=False) | limits | {"effect": test.measure.effect}
        code = as_code("SubmaxTree", {name: described(value) for name, value in given.items()})
        part = Part(test, prepared.matches(test.analysis.subgroups), tree, growth, notes)
        keep(self, Result((part,), test.n_sets, notes, code))


def tree_settings(model: SubmaxTree) -> tuple[Settings, Choice]:
    """The tree's arguments, checked."""
    check_whole("max_leaves", model.max_leaves, 2, MAX_LEAVES)
    if model.min_sets_leaf is not None:
        check_whole("min_sets_leaf", model.min_sets_leaf, 2)
    settings = Settings("constant_effect", "two-sided", model.gamma, model.alpha, 0.0, "bound")
    # Only the subgroups' flags spend anything on an interval for the overall effect.
    settings = replace(settings, ci_alpha=settings.alpha / 50)
    return settings, Choice(model.effect, horizon=model.horizon, published=False)
