"""The methods paragraph: an account, fit for a paper, of what was actually done."""

import re
from collections.abc import Iterator
from importlib.resources import files
from types import SimpleNamespace

from effmod._version import __version__
from effmod.data._errors import counted
from effmod.inference.claims._presence import MAX_STEPPED
from effmod.matching._matcher import MatchRecord
from effmod.report import _format as fmt
from effmod.report._context import Context
from effmod.report._methods_of_test import (
    calibration_sentences,
    scores_sentence,
    statistic_sentences,
)
from effmod.report._part import Growth
from effmod.report._result import Result
from effmod.report._scales import Scale

_DISTANCES = {
    "mahalanobis": "Mahalanobis distance",
    "rank_mahalanobis": "rank-based Mahalanobis distance",
    "propensity": "difference in the logit of the propensity score",
}


def methods(result: Result, context: Context) -> tuple[str, list[list[str]]]:
    """The paragraph, with numbered citations, and the author, title and source of each."""
    text = " ".join([*_design(result), *_adjustment(result), *_analysis(result), _software(result)])
    cited = list(dict.fromkeys(re.findall(r"\[@(\w+)\]", text)))
    for number, key in enumerate(cited, start=1):
        text = text.replace(f"[@{key}]", f"[{number}]")
    # Added last, as it holds the user's column names.
    if context.matcher is not None:
        text = f"{_matching(context.matcher)} {text}"
    listed = (files("effmod.report") / "_templates" / "references.tsv").read_text(encoding="utf-8")
    works = {key: work for key, *work in (line.split("\t") for line in listed.splitlines())}
    return text, [works[key] for key in cited]


def _matching(matcher: MatchRecord) -> str:
    settings = matcher.settings
    count = settings["n_controls"]
    how = (
        f"without replacement to {'one control' if count == 1 else f'up to {count} controls'} each"
    )
    if count == "full":
        how = "to controls by full matching, in sets with one treated member or one control"
    limits = [f"exactly on {fmt.joined(settings['exact'])}"] if settings["exact"] else []
    for name, width in settings["caliper"].items():
        of = "the logit of the propensity score" if name == "propensity" else name
        units = f" ({settings['caliper_units'][name]:.3g} in its own units)" * (
            name != "propensity"
        )
        limits.append(f"within {width:.3g} standard deviations on {of}{units}")
    if settings["max_set_size"]:
        limits.append(f"in sets of at most {settings['max_set_size']}")
    names = matcher.covariates
    return (
        f"Treated subjects were matched {how}"
        f"{', ' if limits else ''}{fmt.joined(limits)}. As many as possible were matched, with "
        f"the least total {_DISTANCES[settings['distance']]}"
        f"{'' if settings['is_optimal'] else ' over a graph of near neighbours'}"
        f"{f'; the covariates were {fmt.joined(names)}' if names else ''}."
    )


def _design(result: Result) -> Iterator[str]:
    noun = "pair" if result.all_pairs else "set"
    sets, tested = counted(result.n_sets, f"matched {noun}"), result.test.n_sets
    tree, growth = result.fits[0].tree, result.fits[0].growth
    if tree is None or growth is None:
        subgroups = counted(len(result.test.names), "subgroup")
        yield f"We tested {subgroups} in {sets}, taking the subgroups as given in advance."
        return
    if result.analysis == "tree":
        yield (
            f"A tree of subgroups was grown on all {sets}, with at most "
            f"{growth.parameters['max_leaves']} leaves of at least "
            f"{counted(growth.parameters['min_sets_leaf'], noun)}, by "
            "effmod's own extension of conditional inference trees [@ctree]. At each node, the "
            "largest deviate over up to 19 cuts of each number, and all partitions of each factor, "
            "was tested as a submax statistic [@submax], combining the covariates by Šidák's "
            "bound. "
            "A node was split if its p-value was at most the level times its share of the sets."
        )
        return
    if result.halves:
        yield (
            f"The {sets} were split at random into halves, and each half proposed a tree of "
            "subgroups for the other to test. This cross-fitting extends the "
            "sample splitting of Lee, Small and Dominici [@de_novo]."
        )
    else:
        how = f"by the splitter {growth.splitter}" if growth.splitter else "at random"
        yield (
            f"Following Lee, Small and Dominici [@de_novo], the {sets} were split {how} into "
            f"{result.n_sets - tested:,} to discover subgroups and {tested:,} to test them."
        )
    ways = dict.fromkeys(_discovery(fit.growth, noun) for fit in result.fits if fit.growth)
    yield f"The subgroups were the leaves and inner nodes of {', or of '.join(ways)}."
    if growth.n_candidates > 1:
        yield f"Of the trees from {growth.n_candidates} discoverers, the largest was kept."
    if not result.halves and not result.bare:
        leaves, count = tree.n_leaves, len(result.test.names)
        yield f"The tree had {leaves} leaves, which gave {count} subgroups."


def _discovery(growth: Growth, noun: str) -> str:
    found = SimpleNamespace(**growth.parameters)
    if growth.name is None:
        return f"a tree fixed beforehand, so the discovery {noun}s went unused"
    if growth.name not in ("CARTDiscoverer", "CausalTreeDiscoverer", "CATEDiscoverer"):
        return f"a tree from {growth.name}"
    target = f"treated-minus-control differences in the discovery {noun}s"
    target = f"the ranks of the {target}" if found.target == "rank" else f"the {target}"
    if growth.source:
        text = f"a tree distilled with EconML from a {growth.source} fitted to {target}"
    else:
        is_cart = growth.name == "CARTDiscoverer"
        text = "a regression tree [@cart]" if is_cart else "an honest causal tree [@causal_tree]"
        text += f" grown on {target}"
    text += f", with at most {found.max_leaves} leaves of at least "
    text += counted(found.min_sets_leaf, noun)
    if found.min_leaves < found.max_leaves:
        if growth.source:
            share = fmt.percent(found.min_gain)
            text += f", pruned to splits that explain {share} of the estimated effects' variance"
        else:
            text += f", pruned by {found.cv}-fold cross-validation"
        if found.min_leaves > 1:
            text += f" to no fewer than {found.min_leaves} leaves"
    if growth.inside:
        text += f", inside a {growth.inside} that was fitted on the discovery {noun}s alone"
    return text


def _adjustment(result: Result) -> Iterator[str]:
    part = result.parts[0]
    if (how := part.matches.adjustment) is None:
        if part.matches.inexact:
            yield "The matches were inexact, and the outcomes were not adjusted for that."
        return
    use = (
        "added to the controls' mean as the gap between the arms"
        if part.test.measure.is_ratio
        else "taken from the outcomes"
    )
    yield (
        "To adjust for inexact matches, each person's predicted outcome without treatment was "
        f"{use}."
    )
    if how != "given":
        model = "ridge regression with splines and products, followed by gradient boosting"
        apart = (
            ""
            if result.analysis == "tree"
            else " Trees used a model that saw no outcome of the "
            f"{'other half' if result.halves else 'held-out sets'}."
        )
        yield (
            f"The prediction came from {model if how == 'auto' else how.partition('(')[0]}, "
            "trained "
            "on the matched and the unmatched with the treatment as a feature, and cross-fitted "
            f"in five folds of whole sets.{apart}"
        )
    if (before := part.test.unadjusted) is not None:
        scale = Scale(part)
        yield (
            f"The overall {scale.name}{' in the first half' if part.half else ''} was "
            f"{scale.with_interval(before)} before adjustment, and "
            f"{scale.with_interval(part.overall)} after it."
        )


def _analysis(result: Result) -> Iterator[str]:
    if result.bare:
        yield "No split was found, so no subgroup was tested."
    elif result.analysis == "tree":
        yield scores_sentence(result)
    else:
        yield from statistic_sentences(result)
        yield from calibration_sentences(result)
    if not result.bare:
        yield from _level(result)
        yield from _claims(result)
    scale, gamma = Scale(result.parts[0]), result.settings.gamma
    at = f" at Γ = {fmt.exact(gamma)}" if gamma > 1 else ""
    yield (
        f"Effects are {scale.about}. Their {scale.percent} confidence intervals invert each "
        f"subgroup's own test{at}, and are not adjusted for multiplicity."
    )
    if not result.bare:
        yield from _bias(result)


def _level(result: Result) -> Iterator[str]:
    if (repeats := result.n_repeats) == 1:
        yield "The smaller of the halves' two p-values was doubled."
    elif repeats:
        yield (
            f"The split was made {repeats} times, and the p-value of rank {repeats} among the "
            f"{2 * repeats}, from the smallest, was doubled; this holds under any dependence. "
            "Subgroups are reported for the first split."
        )
    each = f" ({fmt.exact(result.test.settings.alpha)} in each half)" if result.halves else ""
    yield f"The level was {fmt.exact(result.settings.alpha)}{each}."


def _claims(result: Result) -> Iterator[str]:
    if any(part.test.comparisons for part in result.parts):
        noun = "planned factor" if result.analysis == "submax" else "split"
        yield (
            f"The effects across each {noun} were contrasted by combining the two sides' limits "
            "[@mover], with the hidden biases opposed."
        )
        overall = "the overall test and that of its half" if result.halves else "the overall test"
        if result.analysis == "tree":
            yield (
                "A split's interval, and its bound under hidden bias, used the critical value of "
                "its search."
            )
        else:
            yield (
                f"A contrast counted as confirmed if {overall} rejected and it passed Holm's "
                "step-down [@holm], weighted by the numbers of sets; the intervals are "
                "simultaneous."
            )
    stepped = not result.constant_effect and len(result.test.groups.family) <= MAX_STEPPED
    how = "closed testing [@closed]" if stepped else "a critical value for all the subgroups"
    yield f"An effect in a subgroup was confirmed from its own sets, by {how}."


def _bias(result: Result) -> Iterator[str]:
    primary = "assumed no hidden bias (Γ = 1)"
    if result.settings.gamma > 1:
        primary = f"allowed for Γ = {fmt.exact(result.settings.gamma)}"
    kind = result.test.measure.kind
    separable = (
        not result.all_pairs
        and kind != "residual"
        and not (kind == "binary" and result.constant_effect)
    )
    yield (
        "Sensitivity to hidden bias was assessed by bounding the p-value when matched subjects' "
        "odds of treatment may differ by a factor of Γ [@sensitivity]"
        f"{', using the separable approximation [@separable]' if separable else ''}; the primary "
        f"analysis {primary}."
    )
    if 1 < result.sensitivity_value < float("inf"):
        yield "The largest Γ that still rejects was interpreted by amplification [@amplification]."


def _software(result: Result) -> str:
    seed = "" if result.seed is None else f", with the random seed {result.seed}"
    return f"The analysis used effmod {__version__}{seed}."
