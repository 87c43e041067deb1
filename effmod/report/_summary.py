"""The summary of a fitted test."""

import copy
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import pandas as pd

from effmod.data._errors import InputError, check_choice
from effmod.files._write import write_table, write_text
from effmod.matching._matcher import MatchRecord
from effmod.report._format import Context, checked_balance
from effmod.report._html import as_fragment, as_page
from effmod.report._json import as_json
from effmod.report._latex import as_latex
from effmod.report._text import as_text
from effmod.report._words import finding
from effmod.result._result import result_of


class Summary:
    """What a fitted test found. It prints as text, and shows as HTML in a notebook.

    Get one from the estimator's ``summary()``. Its figures are computed once, and stay as they
    are if the estimator is refitted.

    Parameters
    ----------
    model : SubmaxTest, SubgroupDiscovery, CrossFitDiscovery or SubmaxTree
        Already fitted.
    gammas : array-like, optional
        The values of Γ to tabulate. By default, round values from 1 to just past the sensitivity
        value. The finding and the subgroup table are at the test's own `gamma` in any case.
    full : bool, default=False
        Also print and plot the splits that are not confirmed. `tables` and the JSON always have
        them.

    Examples
    --------
    >>> import json, numpy as np, pandas as pd
    >>> from effmod import SubmaxTest
    >>> rng = np.random.default_rng(0)
    >>> old = rng.random(600) < 0.5
    >>> test = SubmaxTest().fit(pd.DataFrame({"old": old, "young": ~old}), rng.normal(0.8 * old))
    >>> summary = test.summary().with_context(outcome="income", treatment="training")
    >>> summary.finding[:63]
    'There is evidence that the effect of training on income differs'
    >>> summary.tables["subgroups"]["status"].tolist()
    ['confirmed', 'confirmed']
    >>> json.loads(summary.to_json())["n_sets"]
    600
    """

    def __init__(self, model: Any, gammas: Any = None, *, full: bool = False) -> None:
        self._result, self._context = result_of(model).shown(gammas, full=full), Context()

    def with_context(
        self,
        *,
        title: str | None = None,
        outcome: str | None = None,
        treatment: str | None = None,
        notes: str | Iterable[str] = (),
        balance: pd.DataFrame | None = None,
        matcher: Any = None,
        command: str | None = None,
    ) -> Self:
        """A copy that also says what the estimator cannot know. Nothing is computed again.

        Parameters
        ----------
        title, outcome, treatment : str, optional
            The heading, and the names to use in sentences.
        notes : str or list of str, optional
            Added to the notes. They appear in text and HTML, but not in JSON.
        balance : DataFrame, optional
            From `balance_table`.
        matcher : OptimalMatcher, optional
            Already fitted. Its settings and its notes are reported.
        command : str, optional
            The command that repeats the analysis. It appears in text and HTML, but not in JSON.
        """
        texts = {"title": title, "outcome": outcome, "treatment": treatment, "command": command}
        changes: dict[str, Any] = {k: str(text) for k, text in texts.items() if text is not None}
        added = [notes] if isinstance(notes, str) else map(str, notes)
        changes["notes"] = (*self._context.notes, *added)
        if balance is not None:
            changes["balance"] = checked_balance(balance)
        if isinstance(matcher, MatchRecord):
            changes["matcher"] = matcher
        elif matcher is not None:
            if not hasattr(matcher, "is_optimal_"):
                raise InputError("matcher must be a fitted OptimalMatcher.")
            changes["matcher"] = matcher.__effmod_result__()
        other = copy.copy(self)
        other._context = replace(self._context, **changes)
        return other

    @property
    def finding(self) -> str:
        """The finding in plain words."""
        return "\n\n".join(finding(self._result, self._context))

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Copies of "subgroups", "scan" and "splits", and of any "features" and "balance"."""
        result = self._result

        def stacked(name: str) -> pd.DataFrame:
            fits = {fit.half: getattr(fit, name) for fit in result.reported}
            return pd.concat(fits, names=["half"]) if result.halves else fits[None]

        found = {
            "subgroups": stacked("subgroups"),
            "scan": result.scan,
            "features": result.features if result.halves else None,
            "balance": self._context.balance,
            "splits": stacked("split_table"),
        }
        return {name: table.copy() for name, table in found.items() if table is not None}

    def to_json(self) -> str:
        """The result as one JSON object, free of file names, times and versions."""
        return as_json(self._result, self._context)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report: one HTML document with no scripts and no links to other files.

        It has the finding, the plots and tables, a methods paragraph with citations, and what is
        needed to repeat the analysis. The paragraph describes the matching only if `with_context`
        was given the `matcher`. For a `SubmaxTest` it takes the subgroups as planned in advance,
        which only you can vouch for.

        Parameters
        ----------
        path : str or path, optional
            Also write it there. If anything fails, an existing file stays as it was.
        """
        return _written(as_page(self._result, self._context), path)

    def to_latex(
        self, path: str | os.PathLike[str] | None = None, *, table: str = "subgroups"
    ) -> str:
        """One of `tables` as LaTeX, rounded as in the summary. It needs the booktabs package.

        Parameters
        ----------
        path : str or path, optional
            Also write it there. If anything fails, an existing file stays as it was.
        table : {"subgroups", "splits", "scan", "features", "balance"}, default="subgroups"
        """
        self._table(table)
        return _written(as_latex(self._result, self._context, table), path)

    def to_csv(self, path: str | os.PathLike[str], *, table: str = "subgroups") -> None:
        """Write one of `tables`, unrounded, so that no name can be a formula in a spreadsheet.

        Such a name gets a leading apostrophe, which `effmod.read_table` takes off again.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.csv``. If anything fails, an existing file stays as it was.
        table : {"subgroups", "splits", "scan", "features", "balance"}, default="subgroups"
        """
        write_table(self._table(table).reset_index(), path)

    def _table(self, name: str) -> pd.DataFrame:
        tables = self.tables
        check_choice("table", name, tuple(tables))
        return tables[name]

    def _repr_html_(self) -> str:
        return as_fragment(self._result, self._context)

    def __repr__(self) -> str:
        return as_text(self._result, self._context)


def _written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_text(path, text)
    return text
