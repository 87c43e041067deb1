"""`effmod.analyze` with no options: its designs, its level, its trials, and its cautions' remedies.

`level` goes from a raw, confounded cohort with one effect for everyone to the printed answer. A
clinical, large or ACIC cohort is matched once for all its draws of outcomes: matching reads none.
"""

import warnings
from functools import partial
from unittest.mock import patch
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from statsmodels.duration.hazard_regression import PHReg

from benchmarks import _cohorts as cohorts
from benchmarks._common import show_parts
from benchmarks._trend_test import trend_test
from effmod import EffmodWarning, OptimalMatcher, SubmaxTest, SubmaxTree, analyze, balance_table
from effmod.simulation import load_401k
from effmod.workflow._designs import Pool
from effmod.workflow._plan import Plan
from effmod.workflow._run import run
from tests.studies import GBSG, STUDIES, rhc


def analysed(X, z, y, event=(), **settings):
    data = X.assign(z=z, y=y, **dict(event))
    roles = {"outcome": "y", "treatment": "z", "covariates": list(X)}
    return analyze(data, **roles, **{name: name for name in dict(event)}, **settings)


def matched_once():
    match, known = Pool.match, {}

    def once(pool, rows=None, groups=None):
        if groups is not None:
            return match(pool, rows, groups)
        return known.get("first") or known.setdefault("first", match(pool))

    return patch.object(Pool, "match", once)


def confounded(rng, instance, kind):
    X, z, y, effect = cohorts.confounded(rng, kind)
    return (X, z, y), {}, effect


def clinical(rng, instance, kind):
    X, z = cohorts.clinical_people(np.random.default_rng([6000, instance]), 6000)
    settings = {"effect": "odds_ratio"} if kind == "odds" else {}
    return (X, z, *cohorts.clinical_outcomes(rng, X, z, kind)), settings, 0.75


def large(rng, instance, n, intercept):
    """A curved cohort that is matched in blocks. With 420,000 people, sets have a few controls."""
    X, z, *_ = cohorts.confounded(np.random.default_rng([n, instance]), "curved", n, 3, intercept)
    u = X.sum(axis=1) / 3**0.5
    y, effect = cohorts.continuous_outcomes(rng, 0.7 * u + 0.4 * u**2 + 0.4 * X["x1"] * X["x2"], z)
    return (X, z, y), {}, effect


def acic(rng, instance):
    *study, effect = cohorts.acic(rng, instance)
    return study, {}, effect


#: What draws a study, and how many cohorts the runs are shared between; None for one each.
COHORTS = {
    "curved": (partial(confounded, kind="curved"), None),
    "binary": (partial(confounded, kind="binary"), None),
    "hazard": (partial(clinical, kind="hazard"), 20),
    "acic": (acic, 10),
    "blocks": (partial(large, n=60_000, intercept=-0.5), 20),
    "few-controls": (partial(large, n=420_000, intercept=-3.5), 10),
}


def level_runs(name, instance, seeds):
    warnings.simplefilter("ignore", EffmodWarning)
    found = []
    with matched_once():
        for seed in seeds:
            rng = np.random.default_rng([crc32(name.encode()), *seed])
            study, settings, effect = COHORTS[name][0](rng, instance)
            result = analysed(*study, **settings)
            overall = result.overall
            found.append(
                {
                    "false finding": "\nThe effect differs" in result.finding,
                    "covers": overall["ci_low"] <= effect <= overall["ci_high"],
                    "error": overall["estimate"] - effect,
                    "largest difference": result.balance["std_diff_after"].abs().max(),
                    "treated kept": overall["n_treated"] / study[1].sum(),
                }
            )
    return found


def level(options, name):
    runs = options.runs or 400
    count = min(COHORTS[name][1] or runs, runs)
    seeds = [[[options.seed, k] for k in range(j, runs, count)] for j in range(count)]
    found = Parallel(options.jobs)(delayed(level_runs)(name, j, seeds[j]) for j in range(count))
    means = pd.DataFrame([row for rows in found for row in rows]).astype(float).mean()
    rows = [{"cohort": name, "runs": runs, **means}]
    if name == "acic":
        rows += [
            {"cohort": j + 1, "runs": len(own), **pd.DataFrame(own).mean()}
            for j, own in enumerate(found)
        ]
    return rows


def designs(options):
    """The design that is chosen, beside the pairs of `OptimalMatcher()`."""
    savings, (X, z, y, _) = load_401k(), cohorts.acic(np.random.default_rng(0), 0)
    studies = {
        "RHC": rhc(),
        "401(k)": (
            savings,
            {
                "outcome": "nettfa",
                "treatment": "e401k",
                "covariates": list(savings.drop(columns=["nettfa", "e401k"])),
            },
        ),
        "gbsg": (pd.read_csv(STUDIES / "gbsg.csv"), GBSG),
        "ACIC 1": (X.assign(y=y, z=z), {"outcome": "y", "treatment": "z", "covariates": list(X)}),
    }
    rows = []
    for name, (data, roles) in studies.items():
        result, X, z = analyze(data, **roles), data[roles["covariates"]], data[roles["treatment"]]
        pairs = balance_table(X, z, OptimalMatcher().fit_predict(X, z))
        rows.append(
            {
                "study": name,
                "default pairs": pairs["std_diff_after"].abs().max(),
                "chosen": result.balance["std_diff_after"].abs().max(),
                "treated kept": result.flow["n_treated"].iloc[-1]
                / result.flow["n_treated"].iloc[0],
                **result.overall[["estimate", "ci_low", "ci_high"]],
            }
        )
    return rows


def trial_run(design, seed):
    warnings.simplefilter("ignore", EffmodWarning)
    rng = np.random.default_rng([crc32(design.encode()), *seed])
    name, modified = design.removesuffix(", null"), not design.endswith("null")
    X, z, y, event = cohorts.benchtm(rng, name, modified)
    found = {"analyze": analysed(X, z, y, event, randomized=True).reject}
    return found | ({"trend test": trend_test(X, z, y, rng) <= 0.05} if modified else {})


def trials(options):
    rows = []
    for design in [*"1234", "1, null", "survival, null"]:
        runs = options.runs or (1000 if design.endswith("null") else 300)
        found = Parallel(options.jobs)(
            delayed(trial_run)(design, [options.seed, k]) for k in range(runs)
        )
        rows.append({"benchtm": design, "runs": runs, **pd.DataFrame(found).mean()})
    return rows


def cox(options):
    """On gbsg, the width of the interval for the log hazard ratio."""
    data = pd.read_csv(STUDIES / "gbsg.csv")
    overall = analyze(data, **GBSG, randomized=True).overall
    columns = data[[GBSG["treatment"], *GBSG["covariates"]]]
    model = PHReg(data[GBSG["outcome"]], columns, data[GBSG["event"]], ties="efron").fit()
    ours, theirs = np.log(overall["ci_high"] / overall["ci_low"]), np.ptp(model.conf_int()[0])
    return [{"analyze": ours, "adjusted Cox": theirs, "ratio": ours / theirs}]


def remedy_run(kind, seed):
    """Whether the caution is given, and how the fit errs before and after its remedy."""
    warnings.simplefilter("ignore", EffmodWarning)
    rng, n = np.random.default_rng([crc32(kind.encode()), *seed]), 1500
    if kind in ("not_adjusted", "poor_overlap"):
        X, z, y, truth = cohorts.confounded(rng, "curved", 1000, strength=1.5, intercept=0.0)
        people = {"treatment": z, "matched_set": OptimalMatcher().fit_predict(X, z)}
        before = SubmaxTree(adjust=None if kind == "not_adjusted" else "auto").fit(X, y, **people)
        if kind == "poor_overlap":
            after = analysed(X, z, y).model
        else:
            after = SubmaxTree().fit(X, y, **people)
    else:
        # One gain in mean survival, or one hazard ratio, for everyone.
        X, truth = pd.DataFrame({"old": rng.integers(2, size=n)}), None
        old = X.to_numpy()
        if kind == "tied_times":
            early = rng.random((n, 2)) < np.where(old, [0.55, 0.7], [0.1, 0.25])
            time, end = np.where(early, 1.0, 3.0), 2.0
        else:
            time = rng.exponential(size=(n, 2)) / [0.4, 1.0]
            end = np.where(old, rng.exponential(0.4, (n, 2)), 3.0)
        y, event = cohorts.censored(time, end)
        models = [SubmaxTree(), SubmaxTree(effect="restricted_mean", horizon=2)]
        before, after = (
            one.fit(X, y, **event) for one in models[:: 1 if kind == "tied_times" else -1]
        )
    found = {"cautioned": any(note.kind == kind for note in before.notes_)}
    for when, model in (("before", before), ("after", after)):
        found[f"false finding {when}"], row = model.reject_, model.overall_effect()
        if truth is not None:
            found[f"covers {when}"] = row["ci_low"] <= truth <= row["ci_high"]
    return found


def remedies(options):
    rows, runs = [], options.runs or 100
    for kind in ("not_adjusted", "poor_overlap", "tied_times", "unequal_censoring"):
        found = Parallel(options.jobs)(
            delayed(remedy_run)(kind, [options.seed, k]) for k in range(runs)
        )
        rows.append({"caution": kind, "runs": runs, **pd.DataFrame(found).astype(float).mean()})
    return rows


def planned_run(outcome, seed, n=1200):
    """`effmod submax --subgroups stage` on pairs that were matched on the propensity alone."""
    warnings.simplefilter("ignore", EffmodWarning)
    rng = np.random.default_rng([crc32(outcome.encode()), *seed])
    stage, age = rng.integers(3, size=n), rng.normal(size=n)
    z, risk = 1 * (rng.random(n) < expit(0.5 * age + 0.4 * stage - 1.6)), age + stage - 1
    y = risk + 0.3 * z + rng.normal(size=n)
    if outcome == "0/1":
        y = 1 * (rng.random(n) < 0.1 + 0.6 * expit(risk) + 0.1 * z)
    X = pd.DataFrame({"age": age, "stage": np.array(["I", "II", "III"])[stage]})
    data = X.assign(y=y, z=z, pair=OptimalMatcher(distance="propensity").fit_predict(X, z))
    roles = {"outcome": "y", "treatment": "z", "matched_set": "pair", "subgroups": ["stage"]}
    run(Plan(**roles, needs_covariates=False), test := SubmaxTest(), data.dropna())
    overall = test.overall_effect()
    covers = overall["ci_low"] <= (0.1 if outcome == "0/1" else 0.3) <= overall["ci_high"]
    return {"false finding": test.reject_, "covers": covers}


def planned(options):
    rows, runs = [], options.runs or 400
    for outcome in ("continuous", "0/1"):
        jobs = (delayed(planned_run)(outcome, [options.seed, k]) for k in range(runs))
        found = pd.DataFrame(Parallel(options.jobs)(jobs)).mean()
        rows.append({"outcome": outcome, "runs": runs, **found})
    return rows


PARTS = {"planned": planned, "designs": designs, "cox": cox, "trials": trials, "remedies": remedies}
PARTS |= {name: partial(level, name=name) for name in COHORTS}


def main():
    show_parts(__doc__, PARTS)


if __name__ == "__main__":
    main()
