"""What the report takes from the study and the plan; and the report as a folder of files."""

import os
import warnings
from dataclasses import fields
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from effmod.baseline._strength import covariate_strengths
from effmod.data._errors import EffmodWarning, InputError, of_kind, some
from effmod.data._types import Bools, Floats, Ints
from effmod.files._write import check_output, csv_text, write_text
from effmod.matching._balance import characteristics
from effmod.report._format import Context
from effmod.report._latex import latex_table
from effmod.report._supplement import Supplement
from effmod.report.plots._canvas import Canvas
from effmod.report.plots._figures import rendered
from effmod.result._fit import Fit
from effmod.result._result import Result
from effmod.workflow._plan import MAY_BE_FALSE, Plan
from effmod.workflow._run import covariates_of, digest
from effmod.workflow._studies import Loaded, to_compare

#: The plan's fields that `analyze` names otherwise, and those that are no argument of it.
_RENAMED = {"weights": "sampling_weight", "controls": "n_controls", "seed": "random_state"}
_INTERNAL = {"command", "file", "needs_covariates", "match", "jobs", "tree", "signs", "grown_on"}
_INTERNAL |= {"known_subgroups", "known_outcomes", "output", "denied"}
# With a smaller share of unmatched rows, a file of given sets is not taken for the whole cohort.
_UNMATCHED = 0.1
_DEFAULTS: dict[str, object] = {"method": "tree", "effect": "auto", "gamma": 1.0, "alpha": 0.05}


def supplement_of(
    asked: Plan,
    loaded: Loaded,
    labels: Floats,
    result: Result,
    context: Context,
    whole: Fit,
    flow: pd.DataFrame,
    forest: pd.DataFrame,
) -> Supplement:
    """`labels` are the final sets of the study's rows."""
    study, table_one, strengths = loaded.study, None, None
    if study.treatment is not None and context.balance is not None:
        (X, treated, sampling, weights), matched = to_compare(loaded, labels), ~np.isnan(labels)
        table = characteristics(X, treated, sampling, weights, matched)
        people: dict[str, Ints] = {"after": np.bincount(~treated[matched])}
        table_one = table.drop(columns=list(table.filter(like="_before"))), people
        if _has_cohort(asked, loaded, matched, whole):
            table_one = table, {"before": np.bincount(~treated)} | people
            y = np.asarray(study.y, float) / (1.0 if study.exposure is None else study.exposure)
            event = None if study.event is None else np.asarray(study.event, bool)
            X = covariates_of(loaded, asked)
            strengths = partial(
                covariate_strengths, X, treated, np.asarray(y), event, loaded.features
            )
    call = None if asked.command else call_of(asked)
    return Supplement(
        result, context, whole, flow, forest, table_one, strengths, call, digest(study)
    )


def _has_cohort(asked: Plan, loaded: Loaded, matched: Bools, whole: Fit) -> bool:
    """Whether the data show the people before matching. Among the matched alone, no covariate
    predicts the treatment, and each would look harmless."""
    if asked.randomized or asked.merge_reused:
        return False
    # Only full matching and strata, which keep nearly everyone, put several treated in a set.
    if asked.match or asked.strata is not None or not whole.analysis.given.lone_treated.all():
        return True
    return bool(of_kind(loaded.notes, "unmatched")) and bool(np.mean(~matched) >= _UNMATCHED)


def call_of(asked: Plan) -> str:
    """The call of `analyze` that makes this plan."""
    given = asked.given(*(one.name for one in fields(asked) if one.name not in _INTERNAL))
    # False is a value like any other for these, and an empty list for the covariates.
    given |= {name: False for name in MAY_BE_FALSE if getattr(asked, name) is False}
    given |= dict.fromkeys(sorted(asked.denied), False)
    given["covariates"] = list(asked.covariates)
    given["gamma"] = given.get("gamma", [1.0])[0]
    if "caliper" in given:
        given["caliper"] = dict(given["caliper"])
    if any(isinstance(one, tuple) for one in asked.subgroups):
        given["subgroups"] = dict(s if isinstance(s, tuple) else (s, None) for s in asked.subgroups)
    sources = {"matched_set", "strata", "partner", "merge_reused", "randomized"}
    if not (asked.match or sources & {*given}) and asked.treatment is not None:
        given["matched"] = True
    if asked.method == "tree":
        given.pop("seed", None)
    with np.printoptions(legacy="1.21"):
        arguments = [
            f"{_RENAMED.get(name, name)}={value!r}"
            for name, value in given.items()
            if value != _DEFAULTS.get(name, {})
        ]
    arguments += ["subgroups=tree"] * (asked.tree is not None)
    return "".join(["effmod.analyze(\n    data,\n", *(f"    {one},\n" for one in arguments), ")"])


def check_folder(folder: str | os.PathLike[str]) -> Path:
    if not os.fspath(folder):
        raise InputError("The name of the folder is empty. For the current one, give '.'.")
    path = Path(folder).expanduser()
    if os.path.lexists(path) and not path.is_dir():
        raise InputError(f"Cannot export to {folder}: it is a file. Name a folder.")
    check_output(path / "report.html" if path.is_dir() else path)
    return path


def export(
    supplement: Supplement, page: str, folder: str | os.PathLike[str], source: str
) -> list[Path]:
    """Nothing is written until all has been made, and every name has been checked."""
    path, files = check_folder(folder), dict[str, str | bytes]({"report.html": page})
    for name, table in supplement.tables.items():
        files[f"table-{name}.csv"] = csv_text(table.frame)
        files[f"table-{name}.tex"] = latex_table(table, may_break=True)
    captions = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for name, title, caption, ax in supplement.plots(Canvas(detached=True, narrow=True)):
            captions.append(f"figure-{name}: {title}. {caption}".strip())
            for kind in ("pdf", "svg", "png"):
                files[f"figure-{name}.{kind}"] = rendered(ax.figure.figure, kind)
    files["captions.txt"] = "\n\n".join(captions) + "\n"
    try:
        path.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror}.") from None
    for name in files:
        check_output(path / name, source or ())
    for name, content in files.items():
        write_text(path / name, content)
    if any("Glyph" in str(one.message) for one in caught):
        text = (
            "matplotlib's font lacks some letters of the names, so the PDF and PNG figures have "
            "boxes there. Use the SVG ones, or set matplotlib's font.family."
        )
        warnings.warn(text, EffmodWarning, stacklevel=3)
    old = {one.name for start in ("table", "figure") for one in path.glob(f"{start}-*")} - {*files}
    if old:
        text = f"{folder} also holds {some(sorted(old))}, which are not from this analysis."
        warnings.warn(text, EffmodWarning, stacklevel=3)
    return [path / name for name in files]
