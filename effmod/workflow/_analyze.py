"""`analyze`: its arguments, checked, as a plan and an estimator."""

import json
import os
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from effmod.data._arguments import resolve_seed
from effmod.data._errors import InputError, check_choice
from effmod.discovery._tree import SubgroupTree
from effmod.workflow._analysis_result import AnalysisResult, carry_out
from effmod.workflow._arguments import (
    checked_descriptions,
    checked_factors,
    checked_table,
    fields_of,
)
from effmod.workflow._plan import METHODS, NAME_COVARIATES, Plan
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
    matched_set: Hashable | list[Hashable] | None = None,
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
    block_size: int | None = None,
    event_value: object = None,
    start: Hashable | list[Hashable] | None = None,
    missing: Any = None,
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
        Columns measured before treatment, to match on, adjust for and search. With given sets it
        may be empty, and only the overall effect is then estimated.
    event, exposure, cluster, sampling_weight : str, optional
        Whether a time ended in the event; a count's time at risk; the site; the survey's weight.
    matched_set : str or list of str, optional
        Use these sets, and match no one. Where labels restart in each group, list that too.
    randomized : bool, default=False
        Keep everyone, with no sets and no Γ.
    subgroups : list, dict or SubgroupTree, optional
        Test these in place of a search, and match exactly on them. Name factors, and cut numbers
        as in ``["sex", "age:40:60"]`` or ``{"age": [40, 60]}``. A tree has its splits tested.
    method : {"tree", "split", "cross_fit"}, default="tree"
        `SubmaxTree`; the published method, `SubgroupDiscovery`; or `CrossFitDiscovery`.
    effect : str, default="auto"
        The scale: "shift", "difference", "ratio", "odds_ratio", "hazard_ratio" or
        "restricted_mean". "auto" chooses by the kind of outcome.
    horizon : float, optional
        For "restricted_mean", the time up to which survival is averaged.
    gamma : float, default=1.0
        Γ, the hidden bias that a finding must withstand.
    alpha : float, default=0.05
        The level.
    descriptions : dict, optional
        Words for columns, with any unit in brackets: ``{"cd4": "CD4 count (cells/mm³)"}``. By
        default a file's own variable labels.
    random_state : int, default=0
        The seed of a sample split. The tree needs none.
    n_jobs : int, optional
        Jobs for joblib; -1 for every core. The result does not depend on it.
    treated, control, event_value, start, missing, drop_missing, person_id
        How the columns are coded, and who is left out; as for `prepare_study`.
    matched, strata, partner, merge_reused, differences, drop_incomplete
        Other forms of matched data; as for `prepare_study`.
    exact, caliper, n_controls, max_set_size, distance, block_size
        As for `OptimalMatcher`. With any but `exact`, the design is yours, and none is chosen.

    Returns
    -------
    AnalysisResult
        It prints as a short answer, and has the tables, the plots and the report.

    Raises
    ------
    InputError
        For a bad argument or an ambiguous table, before any matching.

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
        if not isinstance(gamma, Real):
            raise InputError(f"gamma (Γ) must be one number, from 1 (no bias); got {gamma!r}.")
        if not isinstance(caliper, Mapping | None):
            raise InputError(
                "caliper must map columns to widths in standard deviations, as in "
                f"{{'propensity': 0.2}}; got {caliper!r}."
            )
        if covariates is None and subgroups is None:
            raise InputError(NAME_COVARIATES)
        given: dict[str, Any] = {
            "outcome": outcome,
            "treatment": treatment,
            "covariates": covariates,
        }
        given |= {"event": event, "exposure": exposure, "cluster": cluster, "strata": strata}
        given |= {"sampling_weight": sampling_weight, "matched_set": matched_set, "exact": exact}
        given |= {"partner": partner, "differences": differences, "person_id": person_id}
        given |= {"drop_missing": drop_missing, "drop_incomplete": drop_incomplete}
        given |= {"randomized": randomized, "merge_reused": merge_reused}
        given |= {"event_value": event_value, "start": start, "missing": missing}
        fields_of({"matched": False if matched is None else matched})
        is_path, tree = isinstance(data, str | os.PathLike), None
        if isinstance(subgroups, SubgroupTree):
            tree, subgroups = subgroups, None
        asked = Plan(
            file=os.fspath(data) if is_path else "",
            subgroups=checked_factors(subgroups),
            tree=tree,
            descriptions=checked_descriptions(descriptions),
            treated=treated,
            control=control,
            caliper=list((caliper or {}).items()),
            controls=n_controls,
            max_set_size=max_set_size,
            distance=distance,
            block_size=block_size,
            jobs=n_jobs,
            method=method,
            seed=resolve_seed(random_state),
            effect=effect,
            horizon=horizon,
            gamma=[float(gamma)],
            alpha=alpha,
            **fields_of(given),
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
