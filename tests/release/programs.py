"""Programs written against the releases, and a flat record of all that they see.

``python -m tests.release.programs 0.3.0`` writes the record of that release, and its stored result
and tree. It is for the release that is being made, as a record never changes afterwards.
"""

import inspect
import json
import shlex
import sys
import tempfile
import warnings
from contextlib import chdir
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner

import effmod
from effmod import compat
from effmod.cli._main import main

HERE = Path(__file__).parent
N = 480


def _draws():
    # RandomState, unlike Generator, promises the same numbers in every NumPy.
    rng = np.random.RandomState(0)
    X = pd.DataFrame(
        {
            "old": 1 * (rng.rand(N) < 0.35),
            "site": rng.choice(["east", "north", "west"], N),
            "size": rng.randint(10, size=N),
        }
    )
    return rng, X, X["old"].to_numpy()


def _cohort():
    rng = np.random.RandomState(1)
    people = pd.DataFrame(
        {"age": rng.normal(50, 10, 900).round(2), "sex": rng.randint(2, size=900)}
    )
    people["z"] = 1 * (rng.rand(900) < people["age"] / 150)
    people["y"] = (
        people["age"] / 10 + people["z"] * (1 + 2 * people["sex"]) + rng.randn(900)
    ).round(3)
    return people


def _seen(model):
    test = getattr(model, "test_", model)
    summary = model.summary([1, 1.25])
    seen = {"json": json.loads(summary.to_json()), "tables": summary.tables}
    for name in ("statistic_", "critical_value_", "pvalue_", "reject_", "tau_", "tau_interval_"):
        seen[name] = getattr(test, name, None)
    if hasattr(test, "deviates_"):
        seen |= {"deviates_": test.deviates_, "correlation_": test.correlation_}
        seen |= {"table": test.subgroup_table(1.2), "overall": test.overall_effect(1.2)}
        seen |= {"profile": test.profile([0.25]), "scores": test.set_scores().head(2)}
    seen["attributes"] = dict.fromkeys(n for n in vars(model) if n[0] != "_")
    # The tables repeat the JSON, so their columns are all that is new.
    seen["tables"] = {name: dict.fromkeys(table) for name, table in seen["tables"].items()}
    return seen


def _planned(outcomes, **settings):
    def program(**later):
        rng, X, old = _draws()
        subgroups = effmod.FactorSubgroups().fit_transform(X[["old"]])
        test = effmod.SubmaxTest(**settings, **later).fit(subgroups, outcomes(rng, old))
        seen = _seen(test) | {"product": test.truncated_product_test([1, 1.5])}
        return seen | ({"closed": test.closed_test()} if test.null == "no_effect" else {})

    return program


def _pairs(rng, old):
    return rng.normal(0.3 + old)


def _triples(rng, old):
    return rng.normal(np.outer(0.3 + old, [1, 0, 0]))


def _events(size):
    return lambda rng, old: 1 * (rng.rand(N, size) < 0.3 + np.outer(old / 2, np.arange(size) == 0))


def _counts(rng, old):
    return rng.poisson(np.c_[1 + 2 * old, np.ones(N)])


def _discovered(make):
    def program():
        rng, X, old = _draws()
        model = make().fit(X, rng.normal(2 * old))
        seen = _seen(model)
        if hasattr(model, "tree_"):
            seen |= {"predict": model.predict(X[:4]), "nodes": model.tree_.nodes}
        return seen

    return program


def _matched(**settings):
    people = _cohort()
    X, z = people[["age", "sex"]], people["z"]
    matcher = effmod.OptimalMatcher(exact="sex", caliper={"age": 0.5})
    sets = matcher.fit_predict(X, z)
    tree = effmod.CausalTreeDiscoverer(max_leaves=2)
    model = effmod.SubgroupDiscovery(tree, random_state=0, **settings)
    return _seen(model.fit(X, people["y"], treatment=z, matched_set=sets)) | {
        "labels": sets.head(12).astype(float),
        "distance": matcher.total_distance_,
        "unmatched": matcher.unmatched_,
        "balance": effmod.balance_table(X, z, sets),
    }


def _functions():
    rng, _, old = _draws()
    y = _triples(rng, old)
    scored = compat.score(y.ravel(), [1, 0, 0] * N, np.repeat(range(N), 3), np.repeat(old, 3), True)
    times = rng.exponential(size=(5, 2))
    return {
        "submax": dict(compat.submax(scored.y, scored.cmat, gamma=1.5)),
        "mscorev": compat.mscorev(y[:3]),
        "separable1fc": dict(compat.separable1fc(y[:3], 2)),
        "amplify": effmod.amplify(1.25, [2, 3]),
        "truncated_product": effmod.truncated_product([0.01, 0.3, 0.15]),
        "prentice": effmod.prentice_wilcoxon_differences(times, times < 1.5),
    }


def _measured_outcomes(rng, effect, risk, z):
    """An outcome for this measure, and its events, from each person's risk and effect."""
    if effect in ("hazard_ratio", "restricted_mean"):
        time, end = rng.exponential(np.exp(z - risk)), rng.uniform(1, 4, z.shape)
        return np.minimum(time, end).round(4), {"event": time <= end}
    if effect == "odds_ratio":
        return 1 * (rng.logistic(risk + 2 * z) > 1), {}
    if effect == "ratio":
        return rng.poisson(np.exp(risk + z)), {}
    return (risk + z + rng.randn(*z.shape)).round(3), {}


def _estimator(name, effect, **later):
    measure = {"effect": effect, "horizon": 2 if effect == "restricted_mean" else None}
    if name == "planned":
        return effmod.SubmaxTest(**measure, **later)
    if name == "tree":
        return effmod.SubmaxTree(**measure, **later)
    kind = {"discovery": effmod.SubgroupDiscovery, "cross_fit": effmod.CrossFitDiscovery}[name]
    tree = effmod.CARTDiscoverer(max_leaves=2)
    return kind(tree, effmod.SubmaxTest(**measure), random_state=0, **later)


def _seen_with_splits(model, X):
    seen = _seen(model) | {"effect_": model.effect_, "value": model.sensitivity_value()}
    if hasattr(model, "split_table"):
        seen |= {"splits": model.split_table(1.1), "predict": model.predict(X[:4])}
    if hasattr(model, "contrast"):
        seen["contrast"] = model.contrast(*model.deviates_.index[-2:], gamma=1.1)
    return seen


def _by_set(name, effect, size):
    def program():
        rng, X, old = _draws()
        z = np.outer(0.2 + old, np.arange(size) == 0)
        y, event = _measured_outcomes(rng, effect, 0.3 * rng.randn(N, 1), z)
        X = effmod.FactorSubgroups().fit_transform(X[["old"]]) if name == "planned" else X
        return _seen_with_splits(_estimator(name, effect).fit(X, y, **event), X)

    return program


def _by_person(name, effect, n_controls=1):
    """A confounded cohort, matched inexactly."""

    def program(**later):
        people, rng = _cohort(), np.random.RandomState(2)
        X, z = people[["age", "sex"]], people["z"].to_numpy()
        risk, effects = (X["age"].to_numpy() - 50) / 20, z * (0.2 + X["sex"].to_numpy())
        y, event = _measured_outcomes(rng, effect, risk, effects)
        sets = effmod.OptimalMatcher(n_controls=n_controls).fit_predict(X, z)
        design = {"treatment": z, "matched_set": sets, **event}
        if name == "planned":
            design["baseline"] = effmod.predict_baseline(X, y, z, sets)
            X = effmod.FactorSubgroups().fit_transform(pd.DataFrame({"old": X["age"] > 50}))
        return _seen_with_splits(_estimator(name, effect, **later).fit(X, y, **design), X)

    return program


def stored():
    """A fit whose tree has a factor, missing values and sets whose members differ."""
    rng = np.random.RandomState(3)
    X = pd.DataFrame({"site": rng.choice(["east", "west"], 4 * N), "age": rng.rand(4 * N).round(2)})
    X = X.iloc[np.arange(4 * N) // 2 * 2].reset_index(drop=True)
    X.loc[::7, "site"], X.loc[:199, "age"] = "east", np.nan
    z, sets = np.arange(4 * N) % 2, np.arange(4 * N) // 2
    y = z * (2 * (X["site"] == "east") + (X["age"] > 0.5)) + rng.randn(4 * N)
    return effmod.SubmaxTree(adjust=None).fit(X, y, treatment=z, matched_set=sets), X, sets


def _stored():
    model, X, sets = stored()
    return {"nodes": model.tree_.nodes, "leaves": model.tree_.apply(X, sets)[::16]}


def _printed(arguments):
    result = CliRunner().invoke(main, shlex.split(arguments), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def _command(line):
    def program(extra=""):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            _cohort().to_csv("cohort.csv", index=False)
            _printed(
                "match cohort.csv --treatment z --covariates age,sex --exact sex --output sets.csv"
            )
            seen = {"copy": effmod.read_table("sets.csv").head(3)}
            return seen | {"json": json.loads(_printed(f"{line} --json --gamma 1,1.25 {extra}"))}

    return program


def study(seed=4, n=600):
    """A confounded cohort. The effect is larger for the sick, on all outcomes but the count.

    The baseline finds nothing in it to boost, so the numbers do not depend on how a version of
    scikit-learn grows trees. No two people have one age, which would leave a match to chance.
    """
    rng = np.random.RandomState(seed)
    age, sick = rng.normal(50, 10, n), rng.rand(n) < 0.5
    z, risk = 1 * (rng.rand(n) < age / 150), (age - 50) / 20
    people = pd.DataFrame({"age": age, "sick": np.where(sick, "yes", "no"), "z": z})
    effects = z * (0.2 + 1.3 * sick)
    people["y"] = _measured_outcomes(rng, "shift", risk, effects)[0]
    people["days"], censoring = _measured_outcomes(rng, "hazard_ratio", risk, effects)
    people["died"], people["years"] = 1 * censoring["event"], rng.uniform(1, 3, n).round(2)
    people["visits"] = rng.poisson(people["years"] * np.exp(1 + risk / 2 + z / 3))
    people["clinic"], people["share"] = rng.randint(40, size=n), rng.uniform(1, 3, n).round(2)
    return people


def _with_sets(people):
    sets = effmod.OptimalMatcher().fit_predict(people[["age", "sick"]], people["z"])
    return people.assign(pair=sets)


def _analyze(people, **settings):
    roles = {"outcome": "y", "treatment": "z", "covariates": ["age", "sick"]}
    return effmod.analyze(people, **roles | settings)


@cache
def stored_analysis():
    """A result whose tree is of people, and was matched again within its leaves."""
    return _analyze(study(), descriptions={"y": "Score (points)"})


def _answered(result):
    seen = {"json": json.loads(result.to_json())}
    for name in ("pvalue", "reject", "sensitivity_value", "overall", "subgroups"):
        seen[name] = getattr(result, name)
    # A missing word is None in pandas 2, and NaN in pandas 3.
    seen["splits"] = result.splits.fillna({"covariate": ""})
    # These repeat the JSON, so their columns are all that is new.
    for name in ("modifiers", "forest", "flow", "balance"):
        seen[name] = None if (table := getattr(result, name)) is None else dict.fromkeys(table)
    for name in ("matched_set", "initial_matched_set"):
        seen[name] = None if (sets := getattr(result, name)) is None else sets[:12].astype(float)
    return seen | {"cautions": [caution.kind for caution in result.cautions]}


def _analyzed(**settings):
    def program():
        people = _with_sets(study()) if "matched_set" in settings else study()
        return _answered(_analyze(people, **settings))

    return program


def _stored_analysis():
    result, second = stored_analysis(), study(5)
    return _answered(result) | {
        "tables": {name: dict.fromkeys(table) for name, table in result.tables.items()},
        "predict": result.predict(second[:8]),
        "replicate": _answered(result.replicate(second)),
        "tree": seen_in_tree(result.model.tree_),
    }


def seen_in_tree(tree):
    return {"nodes": tree.nodes, "leaves": tree.apply(study(5)[["age", "sick"]])[::16]}


def _analyze_command(options, seed=4):
    def program(extra=""):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            _with_sets(study(seed)).to_csv("study.csv", index=False)
            line = f"analyze study.csv --treatment z --covariates age,sick {options} {extra}"
            return {"json": json.loads(_printed(f"{line} --json"))}

    return program


def _designed(name, outcome="y", **columns):
    """An estimator on given pairs, with sites, weights or times at risk."""

    def program():
        people = _with_sets(study())
        X, design = people[["age", "sick"]], {"treatment": "z", "matched_set": "pair", **columns}
        if name == "planned":
            X = effmod.FactorSubgroups().fit_transform(X[["sick"]])
        design = {argument: people[column] for argument, column in design.items()}
        return _seen_with_splits(_estimator(name, "auto").fit(X, people[outcome], **design), X)

    return program


def _searched_for_all():
    rng, X, old = _draws()
    model = effmod.SubmaxTree(search="all").fit(X, rng.normal(old / 2 + X["size"] / 8))
    return _seen_with_splits(model, X) | {"modifiers": model.modifier_table()}


_ROLES = "--outcome y --treatment z"
PROGRAMS = {
    "wilcoxon": _planned(_pairs),
    "wilcoxon_no_effect": _planned(_pairs, null="no_effect", alternative="greater"),
    "profile": _planned(_pairs, calibration="profile", gamma=1.1),
    "auto_sets": _planned(_triples),
    "huber": _planned(_triples, scores="huber", null="no_effect"),
    "group_huber": _planned(_pairs, scores="group_huber"),
    "m_scores": _planned(_triples, scores=effmod.MScores(inner=0.5, scale="interaction")),
    "mean": _planned(_pairs, scores="mean", null="no_effect"),
    "binary": _planned(_events(2)),
    "binary_sets": _planned(_events(3)),
    "counts": _planned(_counts),
    "causal_tree": _discovered(lambda: effmod.SubgroupDiscovery(random_state=0)),
    "cart": _discovered(lambda: effmod.SubgroupDiscovery(effmod.CARTDiscoverer(), random_state=1)),
    "cate": _discovered(
        lambda: effmod.SubgroupDiscovery(effmod.CATEDiscoverer(max_leaves=2), random_state=2)
    ),
    "cross_fit": _discovered(lambda: effmod.CrossFitDiscovery(random_state=0)),
    "matched": _matched,
    "functions": _functions,
    "discover": _command(
        f"discover cohort.csv {_ROLES} --match --covariates age,sex --max-leaves 2"
    ),
    "submax": _command(f"submax sets.csv {_ROLES} --matched-set matched_set --subgroups sex"),
    "demo": _command("demo medicare"),
}
_EFFECTS = ["shift", "difference", "ratio", "odds_ratio", "hazard_ratio", "restricted_mean"]
#: What release 0.2.0 added.
PROGRAMS |= {
    **{
        f"{name}_{effect}": _by_set(name, effect, 2)
        for name in ("planned", "discovery", "cross_fit", "tree")
        for effect in _EFFECTS
    },
    **{f"tree_{effect}_triples": _by_set("tree", effect, 3) for effect in _EFFECTS},
    **{f"tree_{effect}_people": _by_person("tree", effect) for effect in _EFFECTS},
    "tree_full_matching": _by_person("tree", "difference", "full"),
    "planned_people": _by_person("planned", "difference"),
    "cross_fit_people": _by_person("cross_fit", "ratio"),
    "stored": _stored,
    "tree_command": _command(f"tree cohort.csv {_ROLES} --match --covariates age,sex"),
}
#: What release 0.3.0 added.
PROGRAMS |= {
    "analyze": _stored_analysis,
    "analyze_randomized": _analyzed(randomized=True),
    "analyze_given_sets": _analyzed(matched_set="pair", gamma=1.1),
    "analyze_planned": _analyzed(subgroups=["sick", "age:50"]),
    "analyze_censored": _analyzed(outcome="days", event="died"),
    "analyze_split": _analyzed(method="split"),
    "analyze_survey": _analyzed(cluster="clinic", sampling_weight="share"),
    "analyze_exposure": _analyzed(outcome="visits", exposure="years"),
    "analyze_command": _analyze_command("--outcome y --gamma 1,1.25"),
    "analyze_command_randomized": _analyze_command("--outcome days --event died --randomized"),
    "analyze_command_given_sets": _analyze_command(
        "--outcome visits --exposure years --matched-set pair --cluster clinic --weights share"
    ),
    "analyze_command_planned": _analyze_command("--outcome y --subgroups sick"),
    "analyze_command_replicate": _analyze_command(
        f"--outcome y --replicate {shlex.quote(str(HERE / '0.3.0-result.json'))}", seed=5
    ),
    "tree_cluster": _designed("tree", cluster="clinic"),
    "planned_sampling_weight": _designed("planned", sampling_weight="share"),
    "tree_exposure": _designed("tree", "visits", exposure="years"),
    "search_all": _searched_for_all,
    "weighted_ranks": _planned(_triples, scores="u868", null="no_effect"),
}


def flat(value, path=""):
    """Every number, flag and name in a result, under its path. Prose may change."""
    if isinstance(value, pd.DataFrame | pd.Series):
        value = value.to_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        value = {} if path.endswith("notes") else dict(enumerate(value))
    if isinstance(value, str) and path.endswith(("/message", "/finding")):
        value = None
    if isinstance(value, dict) and value:
        return {k: v for key in value for k, v in flat(value[key], f"{path}/{key}").items()}
    if isinstance(value, float):
        value = float(f"{value:.10g}") if np.isfinite(value) else str(value)
    return {path[1:]: None if value is pd.NA or value == {} else value}


def run(name, *arguments, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", effmod.EffmodWarning)
        return flat(PROGRAMS[name](*arguments, **settings))


def _arguments(function):
    """Each argument's position (None if it has only a name) and default."""
    return {
        p.name: [i if p.kind == p.POSITIONAL_OR_KEYWORD else None, _default(p)]
        for i, p in enumerate(inspect.signature(function).parameters.values())
        if p.name[0] != "_"
    }


def _default(parameter):
    return "required" if parameter.default is parameter.empty else repr(parameter.default)


def interface():
    """Every public name with its arguments, and every command with its flags."""
    found = {}
    for module in map(
        import_module, ["effmod", "effmod.compat", "effmod.report", "effmod.simulation"]
    ):
        for name in module.__all__:
            public, path = getattr(module, name), f"{module.__name__}.{name}"
            plain = not callable(public) or (
                inspect.isclass(public) and issubclass(public, Exception)
            )
            found[path] = {} if plain else _arguments(public)
            for base in getattr(public, "__mro__", ()):
                own = vars(base) if base.__module__.startswith("effmod") else ()
                for member in (m for m in own if m[0] != "_" and not m.endswith("_request")):
                    value = getattr(public, member)
                    found[f"{path}.{member}"] = _arguments(value) if callable(value) else {}
    for name, command in main.commands.items():
        found[f"effmod {name}"] = flags = {}
        for option in command.params:
            for flag in option.opts + option.secondary_opts:
                flags[flag] = [None, "required" if option.required else "optional"]
                for choice in getattr(option.type, "choices", ()):
                    flags[f"{flag} {choice}"] = [None, "optional"]
    return found


def write_record(version):
    def write(name, text):
        (HERE / f"{version}{name}.json").write_text(text + "\n", encoding="utf-8")

    # One of the programs reads the stored result.
    write("-result", stored_analysis().to_json())
    write("-tree", stored_analysis().model.tree_.to_json())
    record = {"interface": interface()} | {name: run(name) for name in PROGRAMS}
    lines = [f"{json.dumps(name)}: {json.dumps(seen)}" for name, seen in record.items()]
    write("", "{\n" + ",\n".join(lines) + "\n}")


if __name__ == "__main__":
    if sys.argv[1:] != [effmod.__version__]:
        raise SystemExit(f"Name the release to record, which must be {effmod.__version__}.")
    write_record(effmod.__version__)
