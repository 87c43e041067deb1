"""`analyze`: its arguments, checked, as a plan and an estimator."""

import json
import os
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from effmod.data._arguments import resolve_seed
from effmod.data._errors import InputError, check_choice
from effmod.data._names import as_names
from effmod.discovery._tree import SubgroupTree
from effmod.workflow._analysis_result import AnalysisResult, carry_out, checked_table
from effmod.workflow._plan import METHODS, Plan
from effmod.workflow._terms import in_python_terms

if TYPE_CHECKING:
    from pathlib import Path


def analyze(
    data: Any,
    *,
    outcome: Hashable | list[Hashable] | None = None,
    treatment: Hashable | None = None,
    covariates: Iterable[Hashable] | None = None,
    event: Hashable | list[Hashable] | None = None,
    exposure: Hashable | list[Hashable] | None = None,
    cluster: Hashable | None = None,
    sampling_weight: Hashable | None = None,
    matched_set: Hashable | None = None,
    randomized: bool = False,
    subgroups: Iterable[Hashable] | Mapping[Hashable, Any] | SubgroupTree | None = None,
    method: str = "tree",
    effect: str = "auto",
    horizon: float | None = None,
    gamma: float = 1.0,
    alpha: float = 0.05,
    descriptions: Mapping[Hashable, str] | None = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
    treated: object = None,
    control: object = None,
    person_id: Hashable | None = None,
    drop_missing: bool = False,
    drop_incomplete: bool = False,
    matched: bool | None = None,
    strata: Hashable | None = None,
    partner: Hashable | list[Hashable] | None = None,
    merge_reused: bool = False,
    differences: Hashable | None = None,
    exact: Hashable | Iterable[Hashable] | None = None,
    caliper: Mapping[Hashable, float | str] | None = None,
    n_controls: int | str | None = None,
    max_set_size: int | None = None,
    distance: str | None = None,
) -> AnalysisResult:
    """Find for whom a treatment works differently, from a cohort to an answer.

    It checks the table, chooses a matched design without the outcomes, adjusts for the covariates
    and runs ``SubmaxTree(search="all")``. It then matches again within the subgroups that it found,
    and estimates on those sets.

    Parameters
    ----------
    data : pandas or polars DataFrame, or path
        A row per person. A file is read by `read_table`.
    outcome, treatment : str
        Column names. The outcome is a number, 0 or 1, a count, or with `event` a time.
    covariates : list of str
        Columns measured before treatment, to match on, adjust for and search. With given sets it may
        be empty, and only the overall effect is then estimated.
    event, exposure, cluster, sampling_weight : str, optional
        Whether a time ended in the event; a count's time at risk; the site; the survey's weight.
    matched_set : str, optional
        Use these sets, and match no one.
    randomized : bool, default=False
        Keep everyone, with no sets and no Γ.
    subgroups : list, dict or SubgroupTree, optional
        Test these in place of a search, and match exactly on them. Name factors, and cut numbers
        as in ``["sex", "age:40:60"]`` or ``{"age": [40, 60]}``. A tree has its splits tested.
    method : {"tree", "split", "cross_fit"}, default="tree"
        `SubmaxTree`; the published method, `SubgroupDiscovery`; or `CrossFitDiscovery`.
    effect, horizon, gamma, alpha
        As for `SubmaxTest`.
    descriptions : dict, optional
        Words for columns, with any unit in brackets: ``{"cd4": "CD4 count (cells/mm³)"}``. By
        default a file's own variable labels.
    random_state : int, default=0
        The seed of a sample split. The tree needs none.
    n_jobs : int, optional
        The result does not depend on it.
    treated, control, person_id, drop_missing, drop_incomplete, matched, strata, partner, \\
merge_reused, differences
        As for `prepare_study`.
    exact, caliper, n_controls, max_set_size, distance
        As for `OptimalMatcher`. With any but `exact`, the design is yours, and none is chosen.

    Returns
    -------
    AnalysisResult

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"old": rng.integers(2, size=800), "bmi": rng.normal(27, 4, 800)})
    >>> data["drug"] = rng.random(800) < 0.3 + 0.1 * data["old"]
    >>> data["bp"] = rng.normal(130 + data["bmi"] - 10 * data["drug"] * data["old"], 8)
    >>> result = analyze(data, outcome="bp", treatment="drug", covariates=["old", "bmi"])
    >>> result.reject, result.subgroups.index.tolist()
    (True, ['old = 0', 'old = 1'])
    """
    with in_python_terms():
        check_choice("method", method, METHODS)
        flags = {"drop_missing": drop_missing, "drop_incomplete": drop_incomplete}
        flags |= {"randomized": randomized, "merge_reused": merge_reused}
        for name, flag in (flags | {"matched": False if matched is None else matched}).items():
            if not isinstance(flag, bool | np.bool_):
                raise InputError(f"{name} must be True or False; got {flag!r}.")
        if not isinstance(gamma, Real):
            raise InputError(f"gamma (Γ) must be one number, from 1 (no bias); got {gamma!r}.")
        if not isinstance(caliper, Mapping | None):
            raise InputError(
                "caliper must map columns to widths in standard deviations, as in "
                f"{{'propensity': 0.2}}; got {caliper!r}."
            )
        if covariates is None and subgroups is None:
            raise InputError(
                "Name the columns that were measured before treatment with covariates."
            )
        columns = {"treatment": treatment, "cluster": cluster, "matched_set": matched_set}
        columns |= {"strata": strata, "differences": differences, "person_id": person_id}
        for name, column in (columns | {"sampling_weight": sampling_weight}).items():
            _check_name(name, column)
        per_member = {"outcome": outcome, "event": event, "exposure": exposure}
        settings: dict[str, Any] = columns | {name: bool(flag) for name, flag in flags.items()}
        for name, given in per_member.items():
            names = _names(name, given)
            settings[name] = names if len(names) > 1 else next(iter(names), None)
        is_path, tree = isinstance(data, str | os.PathLike), None
        if isinstance(subgroups, SubgroupTree):
            tree, subgroups = subgroups, None
        asked = Plan(
            file=os.fspath(data) if is_path else "",
            weights=sampling_weight,
            covariates=_names("covariates", covariates),
            subgroups=_factors(subgroups),
            tree=tree,
            descriptions=_descriptions(descriptions),
            partner=_names("partner", partner),
            treated=treated,
            control=control,
            exact=_names("exact", exact),
            caliper=list((caliper or {}).items()),
            controls=n_controls,
            max_set_size=max_set_size,
            distance=distance,
            jobs=n_jobs,
            method=method,
            seed=resolve_seed(random_state),
            effect=effect,
            horizon=horizon,
            gamma=[float(gamma)],
            alpha=alpha,
            **settings,
        )
        return carry_out(asked.completed(matched), None if is_path else checked_table(data))


def stored_tree(path: "str | Path") -> dict[str, Any]:
    """The fields of a plan that tests the tree in a JSON file: a tree's own, or a result's."""
    try:
        with open(path, "rb") as file:
            text = file.read()
        stored = json.loads(text)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is not JSON. Give a tree, or the output of --json.") from None
    if not isinstance(stored, dict) or "analysis" not in stored:
        return {"tree": SubgroupTree.from_json(text)}
    if not stored.get("tree"):
        raise InputError(f"{path} holds no one tree. Give the result of a tree or of a split.")
    found = {"tree": SubgroupTree.from_json(json.dumps(stored["tree"]))}
    try:
        none = 1.0 * stored.get("effect", "shift").endswith("ratio")
        signs = [np.sign(float(one["estimate"] or none) - none) for one in stored.get("splits", ())]
        scale = {name: stored["settings"].get(name) for name in ("effect", "horizon")}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"{path} is not a result as effmod writes it.") from None
    return found | scale | {"signs": signs, "grown_on": stored.get("outcomes_digest")}


def _check_name(argument: str, name: Any) -> None:
    if not isinstance(name, str | Real | None):
        raise InputError(f"{argument} takes the name of a column, not a {type(name).__name__}.")


def _names(argument: str, given: Any) -> list[Hashable]:
    if isinstance(given, pd.Series | pd.DataFrame):
        _check_name(argument, given)
    for name in (names := [] if given is None else as_names(given)):
        _check_name(argument, name)
    return names


def _factors(subgroups: Any) -> list[Any]:
    if not isinstance(subgroups, Mapping):
        return _names("subgroups", subgroups)
    factors = []
    for name, given in subgroups.items():
        cuts: list[Any] = [] if given is None else as_names(given)
        if not all(isinstance(cut, Real) and np.isfinite(float(cut)) for cut in cuts):
            raise InputError(
                f"The cut points of {name!r} in subgroups must be numbers; got {given!r}."
            )
        factors.append((name, tuple(map(float, cuts))) if cuts else name)
    return factors


def _descriptions(given: Any) -> dict[Hashable, str]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(v, str) for v in given.values()):
        raise InputError(
            "descriptions must map columns to words, as in {'bmi': 'Body mass index'}."
        )
    return dict(given)
