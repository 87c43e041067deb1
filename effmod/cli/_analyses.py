"""Run the commands that analyse. Settings are checked before any data is read."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from effmod.cli._output import caught_warnings, check_report, hand_over, in_full
from effmod.cli._terminal import say
from effmod.data._arguments import check_whole
from effmod.data._errors import without_kind
from effmod.data._guesses import UNDECLARED
from effmod.discovery._causal_tree import CausalTreeDiscoverer
from effmod.discovery._split import HonestSplit
from effmod.discovery._tree_json import MAX_LEAVES
from effmod.estimators._cross_fit import MAX_REPEATS, CrossFitDiscovery
from effmod.estimators._discovery import SubgroupDiscovery
from effmod.estimators._submax import SubmaxTest
from effmod.estimators._submax_tree import SubmaxTree
from effmod.inference._decision import checked_gammas
from effmod.report._summary import Summary
from effmod.result._result import result_of
from effmod.workflow._analysis_result import carry_out
from effmod.workflow._analyze import stored_tree
from effmod.workflow._plan import Plan
from effmod.workflow._reporting import check_folder
from effmod.workflow._run import run
from effmod.workflow._terms import for_commands, reworded

_WHOLE = {
    "seed": (0, 2**32 - 1),
    "max_leaves": (2, MAX_LEAVES),
    "min_sets_leaf": (1, None),
    "repeats": (1, MAX_REPEATS),
}


def discover(
    asked: Plan,
    table: pd.DataFrame | None = None,
    title: str | None = None,
    about: Sequence[str] = (),
) -> None:
    """Analyse the file, or a demo's `table` with its `title` and its notes `about` the data."""
    _summarise(_discovery(asked), asked, table, title, about)


def submax(asked: Plan) -> None:
    _summarise(_test(asked), asked)


def tree(asked: Plan) -> None:
    _check_numbers(asked, min_sets_leaf=(2, None))
    given = asked.given("effect", "horizon", "subgroups_of", "alpha", "max_leaves", "min_sets_leaf")
    model = SubmaxTree(adjust=_adjust(asked), gamma=_gamma(asked), **given | asked.given("search"))
    _summarise(model, asked)


def analyze(asked: Plan, stored: str | None, folder: str | None) -> None:
    _check_numbers(asked)
    if stored is not None:
        asked = replace(asked, **stored_tree(stored) | asked.given("effect", "horizon"))
    check_report(asked)
    if folder is not None:
        check_folder(folder)
    with caught_warnings() as warned:
        result = carry_out(asked.completed(), None)
        page = None if asked.report is None else result.to_html()
        text = f"{result.finding}\n--report writes the full report, and --full prints every table."
        if asked.json:
            text = result.to_json()
        elif asked.full:
            text = in_full(result, asked)
        written = [] if folder is None else result.export(folder)
    context = result._context
    notes = [context.terms(note) for note in context.notes]
    hand_over(
        asked,
        text,
        page,
        notes if asked.json or not asked.full else [],
        warned,
        result._result.notes,
    )
    if written:
        say(f"Wrote {len(written)} files to {folder}.", err=True)


def _summarise(
    model: Any,
    asked: Plan,
    table: pd.DataFrame | None = None,
    title: str | None = None,
    about: Sequence[str] = (),
) -> None:
    """Fit a command's own estimator, and show its summary. `about` are notes on the data."""
    check_report(asked)
    with caught_warnings() as warned:
        _, loaded, _ = run(asked, model, table)
        result, matcher = result_of(model), loaded.matcher
        result = replace(result, notes=(*about, *result.notes))
        notes = [*about, *map(reworded, without_kind(loaded.notes, *UNDECLARED))]
        summary = Summary(result, asked.gamma or None, full=asked.full).with_context(
            title=title,
            outcome=loaded.study.outcome_name,  # type: ignore[arg-type]
            treatment=loaded.study.treatment_name,  # type: ignore[arg-type]
            notes=notes,
            balance=loaded.balance,
            matcher=matcher,
            command=asked.command,
        )
        summary._context = replace(summary._context, terms=for_commands)
        text = summary.to_json() if asked.json else str(summary)
        page = None if asked.report is None else summary.to_html()
    hand_over(asked, text, page, notes * asked.json, warned, result.notes)


def _test(asked: Plan, **defaults: Any) -> SubmaxTest:
    given = asked.given("null", "alternative", "scores", "alpha", "ci_alpha", "calibration")
    return SubmaxTest(
        gamma=_gamma(asked), **defaults | given | asked.given("effect", "horizon", "subgroups_of")
    )


def _gamma(asked: Plan) -> float:
    return min(checked_gammas(asked.gamma), default=1.0)


def _adjust(asked: Plan) -> str | None:
    return None if asked.no_adjust else "auto"


def _check_numbers(asked: Plan, **limits: tuple[int, None]) -> None:
    for name, value in asked.given(*_WHOLE).items():
        check_whole(f"--{name.replace('_', '-')}", value, *limits.get(name, _WHOLE[name]))


def _discovery(asked: Plan) -> SubgroupDiscovery | CrossFitDiscovery:
    _check_numbers(asked)
    if asked.cross_fit:
        test = _test(asked, calibration="profile")
        return CrossFitDiscovery(
            test=test, adjust=_adjust(asked), n_repeats=asked.repeats or 1, random_state=asked.seed
        )
    tree, split = asked.given("max_leaves", "min_sets_leaf"), asked.given("discovery_size")
    return SubgroupDiscovery(
        CausalTreeDiscoverer(**tree) if tree else None,
        _test(asked),
        splitter=HonestSplit(**split) if split else None,
        adjust=_adjust(asked),
        random_state=asked.seed,
    )
