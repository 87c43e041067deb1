"""One tree from all the matched sets, in which each split is a submax test."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from sklearn.utils.validation import validate_data

from effmod.data._arguments import check_whole, described
from effmod.data._covariates import Table, as_table, column_names
from effmod.data._errors import InputError, Note, check_choice
from effmod.discovery._bins import Step, bin_columns, build_tree
from effmod.discovery._search import Candidate, Candidates, SearchedSplitTest, grow_tested
from effmod.discovery._tree import (
    SubgroupTree,
    changed,
    leaves_of,
    node_subgroups,
    parents_of,
    route,
    rules_of,
    split_comparisons,
)
from effmod.discovery._tree_json import MAX_LEAVES
from effmod.estimators._base import TreeModel, as_code, rule_notes
from effmod.estimators._rematch import (
    SUGGESTIVE,
    between,
    columns_of_cohort,
    failure_note,
    recheck_direction,
    rechecker,
)
from effmod.estimators._sample import Sample
from effmod.inference._analysis import Analysis
from effmod.inference._claims import SubgroupEffectTest
from effmod.inference._decision import Settings
from effmod.inference._estimates import Contrast
from effmod.inference.measures._choice import Chooser, measure_chooser
from effmod.result._fit import Fit, TreeOrigin
from effmod.result._notes import small_subgroups
from effmod.result._result import Result

# The share of alpha that the subgroups' flags spend on an interval for the overall effect: that
# of SubmaxTest's defaults, 0.001 of 0.05. The tree's own tests spend nothing.
_CI_SHARE = 1 / 50
# A side's deviate is about normal from this many sets on.
_FEWEST_SETS = 30

#: The splits that were made, by the number of their step.
_Made: TypeAlias = dict[int, tuple[Step, Candidate]]
#: From two nodes and their contrast to its p-value after a new match.
_Check: TypeAlias = Callable[[int, int, Callable[[], Contrast]], float]


class SubmaxTree(TreeModel):
    """Find where the effect differs, with all the sets, no holdout and no seed.

    At each node, every cut of every covariate is a candidate, and their largest deviate is tested
    allowing for that search and for hidden bias. A node with n of the N sets is split if its
    p-value is at most ``alpha * n / N``, so the chance of any split where the effect is constant is
    at most `alpha`. This is effmod's own method, checked by simulation.

    The same sets choose the splits and estimate their sizes. The intervals allow for that, but the
    estimates of a split that was only just found tend to be overstated.

    Parameters
    ----------
    effect, horizon
        As for `SubmaxTest`. A shift has Huber's scores, and 0/1 outcomes get "difference".
    subgroups_of : {"auto", "people", "sets"}, default="auto"
        As for `SubmaxTest`.
    adjust : "auto", regressor or None, default="auto"
        As for `SubgroupDiscovery`.
    search : {"cuts", "all"}, default="cuts"
        "all" also tests at the root, under the same level, each covariate's trend in ranks and the
        trends' sum of squares. The effect can then be shown to differ though no split is made.
    gamma : float, default=1.0
        Γ: every split must withstand this much hidden bias.
    alpha : float, default=0.05
        The level, for all the splits together.
    min_sets_leaf : int, optional
        The fewest sets in a leaf; by default the larger of 30 and the root of the number of sets.
        A person counts as their share of a set.
    max_leaves : int, default=16
        From 2 to 257. The clearest splits are made first.

    Attributes
    ----------
    tree_ : SubgroupTree
        The subgroups found.
    pvalue_, reject_
        The root's test: whether the effect differs at all.
    passed_ : tuple of str
        Which of "cut", "trend" and "omnibus" passed at the root.
    effect_, n_sets_, notes_
        As for `SubgroupDiscovery`.

    Notes
    -----
    Where the search is calibrated by flipping signs, a covariate's share of the level is the root
    of the number of tests that its cuts amount to. Past 1,024 sets, 256 bundles of them are
    flipped, and far in the tail Šidák's bound takes over. With the flips, and for every measure but
    the shift, a cut must also pass as a contrast: at 1.96, or at two thirds of its own deviate if
    that is more. Otherwise it gets the contrast's deviate.

    References
    ----------
    Hothorn, Hornik and Zeileis, "Unbiased recursive partitioning: a conditional inference
    framework".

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
        subgroups_of: str = "auto",
        adjust: Any = "auto",
        search: str = "cuts",
        gamma: float = 1.0,
        alpha: float = 0.05,
        min_sets_leaf: int | None = None,
        max_leaves: int = 16,
    ) -> None:
        self.effect = effect
        self.horizon = horizon
        self.subgroups_of = subgroups_of
        self.adjust = adjust
        self.search = search
        self.gamma = gamma
        self.alpha = alpha
        self.min_sets_leaf = min_sets_leaf
        self.max_leaves = max_leaves

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any = None,
        matched_set: Any = None,
        event: Any = None,
        cluster: Any = None,
        sampling_weight: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Grow and test the tree. The arguments are those of `SubgroupDiscovery.fit`."""
        choose, table = self._chooser(), as_table(X)
        people = {"treatment": treatment, "matched_set": matched_set, "event": event}
        people |= {"cluster": cluster, "sampling_weight": sampling_weight, "exposure": exposure}
        sample = Sample.of(table, y, choose, self.adjust, **people)
        self._check_size(table, sample)
        return self._fit_sample(table, y, sample)

    def _check_size(self, table: Table, sample: Sample) -> None:
        if (n_sets := sample.sets.n_sets) < 2 * (fewest := self._fewest(sample)):
            sample.with_covariates(table)
            raise InputError(
                f"Too few sets to split: there are {n_sets:,} (n_samples={n_sets}), and two leaves "
                f"need {2 * fewest:,}. Lower min_sets_leaf, or test planned subgroups on all the "
                "sets with SubmaxTest."
            )

    def _chooser(self) -> Chooser:
        check_choice("search", self.search, ("cuts", "all"))
        check_whole("max_leaves", self.max_leaves, 2, MAX_LEAVES)
        if self.min_sets_leaf is not None:
            check_whole("min_sets_leaf", self.min_sets_leaf, 2)
        _settings(self.gamma, self.alpha)
        return measure_chooser(
            self.effect, horizon=self.horizon, subgroups_of=self.subgroups_of, published=False
        )

    def _fewest(self, sample: Sample) -> int:
        return int(self.min_sets_leaf or _usual_fewest(sample))

    def _fit_sample(self, table: Table, y: Any, sample: Sample) -> Self:
        sample = sample.with_covariates(table)
        validate_data(self, table, y, skip_check_array=True)
        limits = {"min_sets_leaf": self._fewest(sample), "max_leaves": int(self.max_leaves)}
        fit = _grown(sample, _settings(self.gamma, self.alpha), self.search == "all", **limits)
        assert fit.tree is not None
        self.tree_, self.passed_ = changed(fit.tree), tuple(fit.passed)
        given = self.get_params(deep=False) | limits | {"effect": fit.measure.effect}
        code = as_code("SubmaxTree", {name: described(value) for name, value in given.items()})
        origin = TreeOrigin("SubmaxTree", limits, None, None, 1, None)
        self._keep(Result((replace(fit, origin=origin),), fit.n_sets, fit.notes, code))
        self._notice(sample.as_cohort(table), sample.sets)
        return self

    def modifier_table(self) -> pd.DataFrame:
        """What the search at the root says of each covariate, at the fit's Γ.

        Returns
        -------
        DataFrame
            A row per covariate, the clearest first, with the columns:

            - `pvalue`: that the effect does not vary with it, allowing for its own cuts and, under
              ``search="all"``, its trend. A factor with over five levels is judged by the
              chi-square between them, so it can pass here and make no split.
            - `adjusted_pvalue`: the same, allowing for the whole search. Only the clearest cut and
              trend are held to a new match.
            - `rival`: it goes with the first split, or failing that the trend that passed, so
              closely that the data cannot tell which of the two modifies the effect.
            - `estimate`, `ci_low`, `ci_high`: the effect in `second` less that in `first`, or for a
              ratio over it. These are a number's halves, or a factor's extreme levels among those
              of at least 30 sets. The intervals cover together.

            A covariate with no cut that leaves two leaves has p-values of 1, and no contrast.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> X = pd.DataFrame({"age": rng.normal(size=900), "height": rng.normal(size=900)})
        >>> model = SubmaxTree(search="all").fit(X, rng.normal(0.3 * X["age"]))
        >>> (model.modifier_table()["adjusted_pvalue"] < 0.05).to_dict()
        {'age': True, 'height': False}
        """
        return self._fit_at()[0].modifiers.drop(columns="reach")


def _settings(gamma: float, alpha: float) -> Settings:
    settings = Settings("constant_effect", "two-sided", gamma, alpha, 0.0, "bound")
    return replace(settings, ci_alpha=settings.alpha * _CI_SHARE)


def _usual_fewest(sample: Sample) -> int:
    """In a trial, two people count as a set."""
    return max(_FEWEST_SETS, math.isqrt(sample.sets.n_sets // (1 + sample.sets.randomized)))


def screened(sample: Sample, gamma: float, alpha: float) -> Fit:
    """The search at the root alone, which describes the covariates beside another test."""
    return _grown(sample, _settings(gamma, alpha), True, _usual_fewest(sample), max_leaves=1)


def _grown(
    sample: Sample, settings: Settings, trends: bool, min_sets_leaf: int, max_leaves: int
) -> Fit:
    grown_on, sample = (sample.sets.fingerprint(),), sample.in_fixed_order()
    measure, gamma, alpha = sample.measure, float(settings.gamma), float(settings.alpha)
    sets = measure.prepare(sample.sets)
    columns, values = bin_columns(covariates := sample.covariates, min_sets_leaf)
    root = Candidates(
        columns, np.arange(len(covariates)), sets, measure, min_sets_leaf, trends=trends
    )
    inputs = sample.table, column_names(sample.table)

    def tested(
        made: _Made, on: Sample = sample
    ) -> tuple[SubgroupTree, SearchedSplitTest, list[int]]:
        tree, order = build_tree({t: step for t, (step, _) in made.items()}, grown_on)
        tree.of_people = measure.of_people
        if on is sample:
            leaves = leaves_of(tree, values, len(covariates))
        else:
            leaves = route(tree, *inputs)[on.sets.rows]
        analysis = Analysis(on.sets, node_subgroups(tree, leaves, on.sets), measure, settings)
        cuts = tuple(made[t][1] for t in order)
        return tree, SearchedSplitTest(analysis, split_comparisons(tree), cuts, measure), order

    made = dict(enumerate(grow_tested(root, gamma, alpha, max_leaves)))
    best = None if made else root.best(gamma)
    tried = {0: (Step(0, *best[:3]), best)} if best else made
    notes: list[Note] = []
    if len(made) + 1 == max_leaves > 1:
        notes.append(
            Note(f"The tree stopped at max_leaves, {max_leaves}; more splits may be real.")
        )
    rechecks: dict[int, float] = {}

    def survivors(
        tree: SubgroupTree, splits: SearchedSplitTest, order: list[int], check: _Check
    ) -> _Made:
        found, failures = _rechecked(tree, splits, check, alpha)
        notes.extend(failures)
        rechecks.update({order[k]: max(p, rechecks.get(order[k], 0.0)) for k, p in found.items()})
        root.rechecks["cut"] = rechecks[0]
        return {order[k]: made[order[k]] for k, p in found.items() if p <= alpha and made}

    unbiased = root.best(1.0) if measure.of_people else None
    if unbiased and unbiased.passes(max(alpha, SUGGESTIVE)):
        tree, splits, order = tested(tried)
        made = survivors(tree, splits, order, rechecker(sample, tree, inputs))
    final = sample
    while made and sample.rematch and measure.of_people:
        # A split that does not hold on the new sets is undone, and the rest are matched again.
        (tree, splits, _), count = tested(made), len(made)
        if (final := sample.matched_within(route(tree, *inputs))) is not sample:
            made = survivors(*tested(made, final), partial(_on_new_sets, splits))
        if len(made) == count:
            break
        final = sample
    if trends and measure.of_people:
        notes += _recheck_directions(sample, root, alpha)
    if final is not sample:
        moved = [
            replace(c, codes=c.codes[final.sets.rows]) for c in columns_of_cohort(sample, columns)
        ]
        root = root.moved(moved, measure.prepare(final.sets), gamma)

    def fitted(made: _Made) -> Fit:
        tree, splits, order = tested(made, final)
        splits = replace(splits, rechecks=dict(enumerate(rechecks.get(t, 0.0) for t in order)))
        claims = SubgroupEffectTest(splits.analysis, splits.critical_value_above)
        fit = final.fit(splits, claims, rule_notes(tree, "the data"))
        return replace(fit, tree=tree, root=root, covariates=tuple(inputs[1]))

    fit = fitted(made)
    if tried and not made:
        fit = replace(fit, candidate=replace(fitted({0: tried[0]}), tree=None))
    informative = measure.informative(root.sets, root.tau, fit.analysis.axis.tolerance)
    return replace(fit, notes=(*fit.notes, *small_subgroups(fit.analysis, informative), *notes))


def _rechecked(
    tree: SubgroupTree, splits: SearchedSplitTest, check: _Check, alpha: float
) -> tuple[dict[int, float], list[Note]]:
    """Each split's p-value after a new match, leaving out those below one that fails."""
    rules, parents, rechecks, notes, reached = rules_of(tree), parents_of(tree), {}, [], {0}
    for k, (_, first, second) in enumerate(splits.comparisons):
        if parents[first + 1] in reached:
            rechecks[k] = pvalue = check(first + 1, second + 1, partial(splits.contrast, k))
            if pvalue <= alpha:
                reached |= {first + 1, second + 1}
            elif splits.cuts[k].passes(alpha):
                notes.append(failure_note(between(rules[first + 1], rules[second + 1]), pvalue))
    return rechecks, notes


def _on_new_sets(
    before: SearchedSplitTest, first: int, second: int, contrast: Callable[[], Contrast]
) -> float:
    """A contrast's p-value at the fit's Γ; 1 if it had the other sign on the old sets."""
    k = [one.first for one in before.comparisons].index(first - 1)
    same = contrast().estimate * before.contrast(k).estimate > 0
    return contrast().pvalue(float(before.analysis.settings.gamma)) if same else 1.0


def _recheck_directions(sample: Sample, root: Candidates, alpha: float) -> list[Note]:
    """Hold the trend and the omnibus test to a new match, unless an earlier check settles them."""
    notes, cut = [], root.best(1.0)
    for kind in ("trend", "omnibus"):
        if (one := root.best(1.0, kind)) is None or not one.passes(max(alpha, SUGGESTIVE)):
            continue
        least = min(root.rechecks.values(), default=1.0)
        if kind == "trend" and cut and cut.name == one.name and "cut" in root.rechecks:
            root.rechecks[kind] = root.rechecks["cut"]
        elif kind == "omnibus" and least <= alpha:
            root.rechecks[kind] = least
        else:
            root.rechecks[kind] = pvalue = recheck_direction(sample, root, one)
            if pvalue > alpha and one.passes(alpha):
                what = f"The trend with {one.name}" if kind == "trend" else "The omnibus statistic"
                notes.append(failure_note(what, pvalue))
    return notes
