"""What `analyze` returns, and how a plan becomes one."""

import os
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from joblib import parallel_config

from effmod.data._covariates import as_table, column_names
from effmod.data._errors import InputError, Note, check_choice, some, without_kind
from effmod.data._guesses import UNDECLARED
from effmod.data._names import FILE_ROW, as_names, find_column
from effmod.data._types import Bools, Floats
from effmod.discovery._tree import check_levels, members_of, route
from effmod.estimators._cross_fit import CrossFitDiscovery
from effmod.estimators._discovery import SubgroupDiscovery
from effmod.estimators._submax import SubmaxTest
from effmod.estimators._submax_tree import SubmaxTree, screened
from effmod.files._read import read_table
from effmod.files._write import write_table, write_text
from effmod.inference._analysis import fields_only
from effmod.report import _answer as answer
from effmod.report._exhibits import gated
from effmod.report._format import Context
from effmod.report._html import answer_fragment
from effmod.report._json import as_json
from effmod.report._latex import latex_table
from effmod.report._page import supplement_page
from effmod.report._summary import Summary
from effmod.report._supplement import Supplement
from effmod.report._tables import PrintedTable
from effmod.report.plots._bias import draw_sensitivity
from effmod.report.plots._canvas import Canvas
from effmod.report.plots._tree import draw_tree
from effmod.result._fit import COUNT_COLUMNS, Fit
from effmod.result._forest import forest_table
from effmod.result._result import Result, chosen_gammas, result_of
from effmod.workflow._arguments import checked_table, fields_of
from effmod.workflow._flow import arms_of, final_labels, flow_of
from effmod.workflow._plan import Plan
from effmod.workflow._planned import level_names, subgroup_columns, with_cuts
from effmod.workflow._reading import as_declared
from effmod.workflow._reporting import check_folder, export, supplement_of
from effmod.workflow._run import covariates_of, digest, outcomes_by_row, run
from effmod.workflow._studies import Loaded, balance_of, labels_in
from effmod.workflow._terms import for_analyze_command, for_python, in_python_terms

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_REPLACEABLE = (
    *("outcome", "treatment", "covariates", "event", "exposure", "cluster", "sampling_weight"),
    *("matched_set", "randomized", "treated", "control", "drop_missing"),
    *("event_value", "start", "missing"),
)
_EFFECT = ["estimate", "ci_low", "ci_high", *COUNT_COLUMNS, "treated_rate", "control_rate"]


@dataclass(frozen=True, eq=False, repr=False)
class AnalysisResult:
    """What `analyze` found. It prints as a short answer, and shows as HTML in a notebook.

    It holds the covariates and the outcomes that were analysed, and so does its pickle.

    Attributes
    ----------
    model : estimator
        The fitted `SubmaxTree`, `SubgroupDiscovery`, `CrossFitDiscovery` or `SubmaxTest`.
    matched_set : Series or None
        Each row's set, missing for those who have none; None in a trial or with a row per set.
    initial_matched_set : Series or None
        The sets that the search used. They differ where `analyze` then matched again within the
        subgroups, and its estimates and Γ are from those.
    flow : DataFrame
        By step, the `n_treated`, `n_control` and `n_people` who remain, and those `left_out`.
    """

    model: Any
    matched_set: pd.Series | None
    initial_matched_set: pd.Series | None
    flow: pd.DataFrame
    _asked: Plan
    _loaded: Loaded
    _result: Result
    _context: Context
    #: All the final sets, with the search at their root.
    _whole: Fit
    #: The final set of each of the study's rows.
    _labels: Floats

    __getstate__ = fields_only

    def __effmod_result__(self) -> Result:
        return self._result

    @property
    def pvalue(self) -> float:
        """The p-value for whether the effect differs; at Γ above 1, its upper bound."""
        return self._result.pvalue

    @property
    def reject(self) -> bool:
        """Whether the effect is shown to differ."""
        return bool(self._result.reject)

    @property
    def sensitivity_value(self) -> float:
        """The largest Γ at which the test rejects; NaN if it does not, and in a trial."""
        return self._result.sensitivity_value

    @cached_property
    def finding(self) -> str:
        """The short answer."""
        with self._jobs():
            lines = answer.answer_lines(self._result, self._context, self._whole, self._n_treated)
        return "\n".join(lines)

    @property
    def _n_treated(self) -> int:
        return int(self.flow["n_treated"].iloc[-2:].max())

    @property
    def cautions(self) -> list[Note]:
        """The cautions that stand beside the finding. Each has a `text` and a `kind`.

        The kinds are ``not_adjusted``, ``imbalance``, ``poor_overlap``, ``tied_times``,
        ``unequal_censoring``, ``few_clusters``, ``undeclared_cluster``, ``undeclared_weights``,
        ``undeclared_exposure``, ``undeclared_missing`` and ``undeclared_groups``.
        """
        return answer.answer_cautions(self._result, self._context)

    @property
    def overall(self) -> pd.Series:
        """The `estimate`, `ci_low`, `ci_high`, `n_treated` and `n_control` of everyone tested.

        With events it has their counts, and for a 0/1 outcome the crude rates. Last is the
        ``sensitivity_value``: the largest Γ at which there is an effect.
        """
        fit = self._whole if self._result.halves else self._result.deciding
        return _effects(fit, [0]).iloc[0].astype(float).rename("overall")

    @property
    def subgroups(self) -> pd.DataFrame:
        """The columns of `overall` for each subgroup, by its rule and any cross-fit's half."""
        return self._by_half(lambda fit: _effects(fit, _subgroup_nodes(fit)))

    @property
    def splits(self) -> pd.DataFrame:
        """The differences between subgroups, as in `SubmaxTree.split_table`.

        None is surer than the overall test, which must reject first.
        """
        table, result = (
            self._by_half(lambda fit: gated(fit.split_table, self._result)),
            self._result,
        )
        if (
            not (result.halves or result.deciding.root)
            and len(table) == 1
            and table["confirmed"].all() == self.reject
        ):
            # A lone contrast asks what the overall test asks.
            return table.assign(pvalue=self.pvalue, sensitivity_value=self.sensitivity_value)
        return table

    def _by_half(self, table: Any) -> pd.DataFrame:
        tables = {fit.half: table(fit) for fit in self._result.reported}
        return pd.concat(tables, names=["half"]) if self._result.halves else tables[None]

    @property
    def modifiers(self) -> pd.DataFrame:
        """`SubmaxTree.modifier_table`. Beside another test, it is a second look and only a lead."""
        table = self._whole.modifiers.drop(columns="reach")
        return table[table.index.isin(self._loaded.study.X.columns.map(str))]

    @cached_property
    def _forest(self) -> pd.DataFrame:
        with self._jobs():
            table, factors = forest_table(self._whole), self._loaded.factors
        if len(factors) == 1 and not factors[0].cuts and not self._result.bare:
            # One question gets one p-value.
            table.loc[table["covariate"] == self._context.factor, "pvalue_interaction"] = (
                self.pvalue
            )
        return table

    @property
    def forest(self) -> pd.DataFrame:
        """A row for each level or third of every covariate, the clearest covariate first.

        The intervals are each for its own row, but a subgroup of the tree keeps the one that allows
        for the search. `pvalue_interaction` is the covariate's p-value in `modifiers`, and so not
        adjusted for the other covariates; NaN if it was too rare to test. For a lone planned
        factor it is the test's.
        """
        return self._forest.drop(columns=["label", "reported"])

    @property
    def balance(self) -> pd.DataFrame | None:
        """`balance_table` for `matched_set`; None with a row per set."""
        return None if self._context.balance is None else self._context.balance.copy()

    def summary(self, gammas: Any = None, *, full: bool = False) -> Summary:
        """The estimator's long summary, with every table; the arguments are those of `Summary`."""
        summary = Summary(self._result, gammas, full=full)
        summary._context = replace(self._context, points=False)
        return summary

    def predict(self, data: Any) -> pd.Series:
        """The effect in each new person's subgroup, for a tree or one planned factor.

        `data` is a table or a path. Here and in `replicate`, a factor in which no level is known is
        an error, and some unknown levels get a warning.
        """
        with in_python_terms():
            fit, factors = self._result.deciding, self._loaded.factors
            if self._result.halves or len(factors) > 1:
                raise InputError(
                    "A person is in several of these subgroups, so has no one effect. Use "
                    "method='tree', or one planned factor."
                )
            needed = (
                [str(f.column) for f in factors] if fit.tree is None else fit.tree.features_used
            )
            is_path = isinstance(data, str | os.PathLike)
            table = read_table(data, columns=needed or None) if is_path else checked_table(data)
            table = as_declared(table, self._asked, strict=False)
            X = table[[find_column(name, table.columns) for name in needed]].set_axis(
                needed, axis=1
            )
            if fit.tree is None:
                names = level_names(
                    with_cuts(X.set_axis([factors[0].column], axis=1), factors),
                    factors[0],
                    fit.names,
                )
                effects = self.subgroups["estimate"].reindex(names).to_numpy()
            elif needed:
                check_levels(fit.tree, as_table(X), needed, strict=True)
                effects = fit.leaf_effects(route(fit.tree, as_table(X), needed))
            else:
                effects = np.full(len(table), fit.overall["estimate"])
        return pd.Series(effects, table.index, name="effect")

    def replicate(self, data: Any, **changes: Any) -> "AnalysisResult":
        """Test this tree's splits, or these planned subgroups, on a second study.

        The study is analysed as the first was, on the same scale, and matched within the subgroups.

        Parameters
        ----------
        data : table or path
        **changes
            Any of `outcome`, `treatment`, `covariates`, `event`, `exposure`, `cluster`,
            `sampling_weight`, `matched_set`, `randomized`, `treated`, `control`, `drop_missing`,
            `event_value`, `start` and `missing`, where the second study differs.
        """
        fit, is_path = self._result.deciding, isinstance(data, str | os.PathLike)
        with in_python_terms():
            if self._result.halves:
                raise InputError("A cross-fit has two trees. Pass one as analyze(subgroups=...).")
            if unknown := sorted(set(changes) - set(_REPLACEABLE)):
                raise InputError(f"replicate takes {some(_REPLACEABLE, 20)}; got {some(unknown)}.")
            fields, signs = fields_of(changes), range(len(fit.splits.sizes))
            kept = self._asked.event_value is not None and "event_value" not in changes
            if kept and "event" in changes:
                raise InputError("With another event column, give event_value too, or as None.")
            if fields.get("randomized") or fields.get("matched_set") is not None:
                fields |= {"exact": (), "caliper": (), "controls": None}
                fields |= {"max_set_size": None, "distance": None, "block_size": None}
            asked = replace(
                self._asked,
                command=None,
                file=os.fspath(data) if is_path else "",
                descriptions={},
                method="tree",
                tree=fit.tree,
                signs=[np.sign(fit.splits.contrast(k).estimate) for k in signs],
                known_subgroups=() if fit.tree else fit.names.tolist(),
                known_outcomes=outcomes_by_row(self._loaded),
                grown_on=digest(self._loaded.study),
                effect=fit.measure.effect,
                **fields,
            )
            table = None if is_path else checked_table(data)
            return carry_out(asked.completed(), table, self._context.descriptions)

    def to_json(self) -> str:
        """The result as one JSON object: the keys of `Summary.to_json`, and its own."""
        context = replace(self._context, terms=for_python)
        own = {
            "method": "planned" if self._result.method == "submax" else self._asked.method,
            "randomized": self._result.randomized,
            "finding": "\n".join(
                answer.answer_lines(self._result, context, self._whole, self._n_treated)
            ),
            "modifiers": self.modifiers,
            "forest": self.forest.set_index("covariate"),
            "flow": self.flow,
            "descriptions": dict(context.descriptions),
            "outcomes_digest": digest(self._loaded.study),
        }
        return as_json(self._result, context, own, answer.answer_cautions(self._result, context))

    @cached_property
    def _supplement(self) -> Supplement:
        study = self._asked, self._loaded, self._labels
        with self._jobs():
            return supplement_of(
                *study, self._result, self._context, self._whole, self.flow, self._forest
            )

    def _jobs(self) -> parallel_config:
        """What is worked out on demand has the cores that the analysis had."""
        return parallel_config(n_jobs=self._asked.jobs)

    @cached_property
    def _page(self) -> str:
        with self._jobs():
            return supplement_page(self._supplement, self._n_treated)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report, fit for a paper's supplement: one HTML document with no scripts.

        With `path`, it is also written there.
        """
        return self._written(self._page, path)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The report's tables by name, unrounded. Risk differences are proportions."""
        return {
            name: pd.DataFrame(one.frame, copy=True)
            for name, one in self._supplement.tables.items()
        }

    def to_csv(self, path: str | os.PathLike[str], *, table: str = "forest") -> None:
        """Write one of `tables`, so that no name can be a formula in a spreadsheet."""
        write_table(self._printed(table).frame, path, self._asked.file or ())

    def to_latex(self, path: str | os.PathLike[str] | None = None, *, table: str = "forest") -> str:
        """One of `tables` as the report prints it. It needs booktabs, and if long, longtable."""
        return self._written(latex_table(self._printed(table), may_break=True), path)

    def _printed(self, name: str) -> PrintedTable:
        check_choice("table", name, tuple(self._supplement.tables))
        return self._supplement.tables[name]

    def _written(self, text: str, path: str | os.PathLike[str] | None) -> str:
        if path is not None:
            write_text(path, text, self._asked.file or ())
        return text

    def figures(self) -> "dict[str, Figure]":
        """The report's figures by name, each as wide as a journal's column, 3.5 inches.

        They are new at each call, and unknown to pyplot: show them in a notebook, or `savefig`.
        """
        plots = self._supplement.plots(Canvas(detached=True, narrow=True))
        return {name: ax.figure.figure for name, _, _, ax in plots}

    def export(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the report, each table as CSV and LaTeX, and each figure as PDF, SVG and PNG.

        The folder is made if need be. It returns the paths of the files. It deletes nothing, and
        warns of tables and figures there that are from another analysis.
        """
        check_folder(folder)
        return export(self._supplement, self.to_html(), folder, self._asked.file)

    def plot_tree(self, *, ax: "Axes | None" = None) -> "Axes":
        """The tree of the short answer."""
        if (fit := answer.shown_fit(self._result, self._whole)).tree is None:
            raise InputError("Planned subgroups have no tree. figures()['subgroups'] shows them.")
        return draw_tree(_canvas(ax), fit, self._context)

    def plot_forest(self, covariates: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The table `forest`, for the leading covariates or for those that are named."""
        names = None if covariates is None else list(map(self._covariate, as_names(covariates)))
        return self._supplement.draw_forest(_canvas(ax), names)

    def plot_effect(self, covariate: str, *, ax: "Axes | None" = None) -> "Axes":
        """The effect along a number, as a smooth curve with a simultaneous band.

        The curve is a cubic spline that sets the scores' weighted sums to 0. It has about
        n^(1/5) + 3 terms, and for a covariate of the sites one for every five sites. A value that
        15% share, or each of up to eight values, is estimated on its own. The band holds between
        the 5th and 95th percentiles, assumes no hidden bias, and blurs a step.

        References
        ----------
        Sun and Loader, "Simultaneous confidence bands for linear regression and smoothing".
        """
        return self._supplement.draw_effect(_canvas(ax), self._covariate(covariate))

    def _covariate(self, name: Hashable) -> str:
        return str(find_column(name, self._whole.covariates, "covariate"))

    def plot_sensitivity(self, gammas: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The bound on the p-value against Γ."""
        if self._result.randomized:
            raise InputError("A randomised trial has no hidden bias, and so no Γ.")
        chosen = None if gammas is None else chosen_gammas(gammas)
        return draw_sensitivity(_canvas(ax), self._result, chosen)

    def plot_balance(self, *, ax: "Axes | None" = None) -> "Axes":
        """Standardised differences before and after matching; of many, the largest."""
        if self._context.balance is None:
            raise InputError("With a row per set, there is no balance to show.")
        return self._supplement.draw_balance(_canvas(ax))

    def _repr_html_(self) -> str:
        return answer_fragment(self._result, self._context, self._whole, self._n_treated)

    def __repr__(self) -> str:
        return f"{self.finding}\nto_html() writes the full report, and summary() has every table."


def _canvas(ax: "Axes | None") -> Canvas:
    return Canvas(ax, narrow=ax is None)


def _subgroup_nodes(fit: Fit) -> list[int]:
    """A planned subgroup that holds everyone is the overall effect."""
    everyone = fit.analysis.subgroups.is_everyone & (fit.tree is None)
    return (np.flatnonzero(~everyone) + 1).tolist()


def _effects(fit: Fit, nodes: list[int]) -> pd.DataFrame:
    names = pd.Index(fit.outline["subgroup"][nodes], name="subgroup", dtype=object)
    columns = [name for name in _EFFECT if name in fit.overall]
    table = pd.DataFrame([fit.described(node) for node in nodes], names, [*columns, "up_to"], float)
    table = table.astype({name: int for name in COUNT_COLUMNS if name in table})
    if fit.gamma > 1:
        # An effect may withstand some bias, though not as much as was asked.
        values = np.array(
            [fit.claims.effect_sensitivity_value(k - 1 if k else None) for k in nodes]
        )
        table["up_to"] = np.where(values < fit.gamma, values, table["up_to"])
    bias = np.nan if fit.analysis.given.randomized else table["up_to"]
    return table.drop(columns="up_to").assign(sensitivity_value=bias)


def estimator_for(asked: Plan) -> Any:
    scale, levels = asked.given("effect", "horizon"), asked.given("alpha")
    levels["gamma"] = min(asked.gamma, default=1.0)
    if asked.method == "tree" and not (asked.subgroups or asked.tree):
        return SubmaxTree(search="all", **scale, **levels)
    if isinstance(alpha := levels.get("alpha"), float):
        levels["ci_alpha"] = min(alpha / 50, 0.001)
    if asked.method == "split":
        return SubgroupDiscovery(test=SubmaxTest(**scale, **levels), random_state=asked.seed)
    test = SubmaxTest(calibration="profile", **scale, **levels)
    return test if asked.method == "tree" else CrossFitDiscovery(test=test, random_state=asked.seed)


def carry_out(asked: Plan, table: pd.DataFrame | None, known: Any = ()) -> AnalysisResult:
    """Run the plan of `analyze`. `known` are descriptions from an earlier study."""
    model = estimator_for(asked)
    if table is not None:
        for name in asked.descriptions:
            find_column(name, table.columns)
    table, loaded, sample = run(asked, model, table)
    assert sample is not None
    result, study = result_of(model), loaded.study
    initial = final = None
    labels = np.ones(len(study.rows))
    if study.matched_set is not None:
        initial = final = labels_in(table, study)
        labels = final_labels(study, result)
    rematched = [fit.matcher for fit in result.reported if fit.initial is not None]
    if rematched:
        final = labels_in(table, replace(study, matched_set=pd.Series(labels, dtype="Int64")))
    whole = result.deciding
    if whole.root is None:
        choose = SubmaxTree(effect=whole.measure.effect, horizon=asked.horizon)._chooser()
        sets = sample.sets_of(labels) if rematched else sample.sets
        measure = choose(sets, inexact=sample.inexact, adjusted=sample.adjustment is not None)
        sample = replace(sample, sets=sets, measure=measure).with_covariates(
            covariates_of(loaded, asked)
        )
        whole = screened(sample, whole.gamma, result.settings.alpha)
    balance = (
        loaded.balance
        if loaded.balance is not None and not rematched
        else balance_of(loaded, labels)
    )
    loaded = replace(loaded, pool=None)
    described = dict(known) | table.attrs.get("descriptions", {})
    described |= {
        find_column(name, table.columns): text for name, text in asked.descriptions.items()
    }
    used = {*study.X.columns, study.outcome_name, study.treatment_name} & {*described}
    # Columns with the same words must still be told apart.
    counts = Counter(described[name] for name in used)
    described |= {
        name: f"{name}: {described[name]}" for name in used if counts[described[name]] > 1
    }
    context = Context(
        outcome=None if study.outcome_name is None else str(study.outcome_name),
        treatment=None if study.treatment_name is None else str(study.treatment_name),
        notes=tuple(without_kind(loaded.notes, *UNDECLARED)),
        balance=balance,
        matcher=rematched[0] if rematched else loaded.matcher,
        command=asked.command,
        descriptions={str(name): described[name] for name in sorted(used, key=str)},
        arms=arms_of(study, table),
        factor=str(loaded.factors[0].column) if len(loaded.factors) == 1 else None,
        balance_in=partial(_balance_in, loaded, labels),
        signs=asked.signs
        if asked.tree or result.deciding.names.tolist() == asked.known_subgroups
        else (),
        terms=for_python if asked.command is None else for_analyze_command,
        points=True,
    )
    if table.index.name == FILE_ROW:
        initial, final = (None if s is None else s.reset_index(drop=True) for s in (initial, final))
    flow = flow_of(table, study, asked, whole)
    return AnalysisResult(
        model, final, initial, flow, asked, loaded, result, context, whole, labels
    )


def _balance_in(loaded: Loaded, labels: Floats, fit: Fit, node: int) -> pd.DataFrame | None:
    """Among a subgroup's people, the unmatched included."""
    study = loaded.study
    if fit.tree is None:
        inside: Bools = subgroup_columns(study, loaded.factors).iloc[:, node - 1].to_numpy(bool)
    else:
        X = as_table(study.X[[c for c in study.X if str(c) in fit.tree.features_used]])
        inside = members_of(fit.tree, route(fit.tree, X, column_names(X)))[:, node - 1]
    return balance_of(loaded, labels, inside)
