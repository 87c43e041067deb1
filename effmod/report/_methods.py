"""The methods paragraph: an account, fit for a paper, of what was actually done."""

import re
from collections.abc import Iterable, Iterator
from importlib.resources import files
from types import SimpleNamespace

from effmod._version import __version__
from effmod.data._errors import counted, of_kind
from effmod.inference._claims import MAX_STEPPED
from effmod.inference.measures._measure import Measure
from effmod.matching._matcher import MatchRecord
from effmod.report import _format as fmt
from effmod.report._format import Context, Scale
from effmod.result._fit import TreeOrigin
from effmod.result._result import Result

_DISTANCES = {
    "mahalanobis": "Mahalanobis distance",
    "rank_mahalanobis": "rank-based Mahalanobis distance",
    "propensity": "difference in the logit of the propensity score",
}


def methods(result: Result, context: Context) -> tuple[str, list[list[str]]]:
    """The paragraph, with numbered citations, and the author, title and source of each."""
    parts, references = methods_in_parts(result, context)
    return " ".join(parts), references


def methods_in_parts(
    result: Result, context: Context, more: Iterable[str] = ()
) -> tuple[list[str], list[list[str]]]:
    """The same by topic. `more` are sentences on what else the report shows."""
    topics = [
        _design(result),
        [*_adjustment(result, context), *_declared(result)],
        _analysis(result),
        [*more, _software(result)],
    ]
    text = "\n".join(filter(None, map(" ".join, topics)))
    cited = list(dict.fromkeys(re.findall(r"\[@(\w+)\]", text)))
    for number, key in enumerate(cited, start=1):
        text = text.replace(f"[@{key}]", f"[{number}]")
    # Added last, as it holds the user's column names.
    matching = [] if context.matcher is None else [_matching(context.matcher)]
    if matching and result.method == "submax" and result.deciding.tree is not None:
        matching[0] += " Each leaf of the tree was matched on its own."
    elif matching and any(fit.initial for fit in result.reported):
        matching[0] += " That describes the final sets, which were made within subgroups."
    listed = (files("effmod.report") / "_templates" / "references.tsv").read_text(encoding="utf-8")
    works = {key: work for key, *work in (line.split("\t") for line in listed.splitlines())}
    return [*matching, *text.split("\n")], [works[key] for key in cited]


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
    names, size = matcher.covariates, settings["block_size"]
    sparse, scope = not (settings["is_optimal"] or size), "As many"
    if size:
        scope = (
            f"The match was made in blocks along the propensity score, of about {size:,} people or "
            "more where scores tied, and then in blocks of those left over. In each block as many"
        )
    others = "" if count in (1, "full") else f", and sets with up to {count} controls"
    chosen = (
        f"Among pairs and full matching, each with a caliper or without{others}, the design was "
        "chosen for its balance and precision, without outcomes. "
    )
    return chosen * matcher.chosen + (
        f"Treated subjects were matched {how}"
        f"{', ' if limits else ''}{fmt.joined(limits)}. {scope} as possible were matched, with "
        f"the least total {_DISTANCES[settings['distance']]}"
        f"{' over a graph of near neighbours' * sparse}"
        f"{f'; the covariates were {fmt.joined(names)}' if names else ''}."
    )


def _design(result: Result) -> Iterator[str]:
    noun = "pair" if result.all_pairs else "set"
    # A holdout that was matched again has another number of sets than it was given.
    tested = (result.deciding.initial or result.deciding.analysis.given).n_sets
    sets = counted(result.n_sets, f"matched {noun}")
    if result.randomized:
        sets = f"{result.n_sets:,} participants"
        noun = "person"
        yield "Treatment was randomised, so no one was matched."
    tree, origin = result.fits[0].tree, result.fits[0].origin
    if tree is None or origin is None:
        subgroups = counted(len(result.deciding.names), "subgroup")
        if len(result.deciding.names) > 1 and result.deciding.analysis.subgroups.is_everyone.any():
            subgroups += ", one of them everyone,"
        yield f"We tested {subgroups} in {sets}, taking the subgroups as given in advance."
        return
    if result.method == "tree":
        combining = "combining the covariates by Šidák's bound"
        trends = bool(result.deciding.root and result.deciding.root.trends)
        if result.deciding.measure.scores_people or trends:
            combining = f"with its null distribution from sign flips of {_units(result)}"
        if (initial := result.deciding.initial) is not None:
            sets = f"{counted(initial.n_sets, 'set')} of a first match of the whole cohort"
        yield (
            f"A tree of subgroups was grown on all {sets}, with at most "
            f"{origin.parameters['max_leaves']} leaves of at least "
            f"{_size(origin.parameters['min_sets_leaf'], noun)}, by "
            "effmod's own extension of conditional inference trees [@ctree]. At each node, the "
            "largest deviate over up to 19 cuts of each number, and all partitions of each factor, "
            f"was tested as a submax statistic [@submax], {combining}. "
            "A node was split if its p-value was at most the level times its share of the "
            f"{'participants' if result.randomized else 'sets'}."
        )
        if trends:
            yield (
                "At the root, each covariate's trend in ranks and the trends' sum of squares "
                "[@global] shared the level with the cuts, by their least p-value [@min_p]."
            )
        return
    if result.halves:
        yield (
            f"The {sets} were split at random into halves, and each half proposed a tree of "
            "subgroups for the other to test. This cross-fitting extends the "
            "sample splitting of Lee, Small and Dominici [@de_novo]."
        )
    else:
        how = f"by the splitter {origin.splitter}" if origin.splitter else "at random"
        yield (
            f"Following Lee, Small and Dominici [@de_novo], the {sets} were split {how} into "
            f"{result.n_sets - tested:,} to discover subgroups and {tested:,} to test them."
        )
    ways = dict.fromkeys(
        _discovery(fit.origin, noun, fit.measure.of_people) for fit in result.fits if fit.origin
    )
    yield f"The subgroups were the leaves and inner nodes of {', or of '.join(ways)}."
    if origin.n_candidates > 1:
        yield f"Of the trees from {origin.n_candidates} discoverers, the largest was kept."
    if not result.halves and not result.bare:
        leaves, count = tree.n_leaves, len(result.deciding.names)
        yield f"The tree had {leaves} leaves, which gave {count} subgroups."


def _size(n_sets: int, noun: str) -> str:
    """In a trial, two people count as a set."""
    return f"{2 * n_sets:,} people" if noun == "person" else counted(n_sets, noun)


def _units(result: Result) -> str:
    if result.deciding.analysis.given.cluster is not None:
        return "whole clusters"
    return "people" if result.randomized else "whole sets"


def _discovery(origin: TreeOrigin, noun: str, of_people: bool) -> str:
    found = SimpleNamespace(**origin.parameters)
    part = "the discovery sample" if noun == "person" else f"the discovery {noun}s"
    if origin.name is None:
        return f"a tree fixed beforehand, so {part} went unused"
    if origin.name not in ("CARTDiscoverer", "CausalTreeDiscoverer", "CATEDiscoverer"):
        return f"a tree from {origin.name}"
    what = "people's pseudo-effects" if of_people else "treated-minus-control differences"
    target = f"{what} in {part}"
    target = f"the ranks of the {target}" if found.target == "rank" else f"the {target}"
    if origin.source:
        text = f"a tree distilled with EconML from a {origin.source} fitted to {target}"
    else:
        is_cart = origin.name == "CARTDiscoverer"
        text = "a regression tree [@cart]" if is_cart else "an honest causal tree [@causal_tree]"
        text += f" grown on {target}"
    text += f", with at most {found.max_leaves} leaves of at least "
    text += _size(found.min_sets_leaf, noun)
    if found.min_leaves < found.max_leaves:
        if origin.source:
            share = fmt.percent(found.min_gain)
            text += f", pruned to splits that explain {share} of the estimated effects' variance"
        else:
            text += f", pruned by {found.cv}-fold cross-validation"
        if found.min_leaves > 1:
            text += f" to no fewer than {found.min_leaves} leaves"
    if origin.inside:
        text += f", inside a {origin.inside} that was fitted on {part} alone"
    return text


def _adjustment(result: Result, context: Context) -> Iterator[str]:
    fit = result.reported[0]
    undone = " and ".join(fit.measure.match_undone_by(fit.analysis.given)).replace("_", " ")
    if (how := fit.adjustment) is None:
        if fit.inexact:
            fault = (
                f"Members of a set differed in {undone}" if undone else "The matches were inexact"
            )
            yield f"{fault}, and the outcomes were not adjusted for that."
        return
    use = (
        "added to the controls' mean as the gap between the arms"
        if fit.measure.is_ratio
        else "taken from the outcomes"
    )
    if fit.measure.is_regression:
        use = "an offset in the model of each subgroup"
    what = "the covariates" if undone or result.randomized else "inexact matches"
    yield (f"To adjust for {what}, each person's predicted outcome without treatment was {use}.")
    if how != "given":
        model = "ridge regression with splines and products, followed by gradient boosting"
        if fit.measure.link == "restricted_mean":
            model = f"a proportional hazards model by {model}"
        elif fit.measure.link != "identity":
            model += f", on the {fit.measure.link.replace('hazard', 'log hazard')} scale"
        if fit.measure.is_regression:
            model += " (preceded by a lasso in a small study with many covariates)"
        held_out = "held-out part" if result.randomized else "held-out sets"
        apart = (
            ""
            if result.method in ("tree", "submax")
            else " Trees used a model that saw no outcome of the "
            f"{'other half' if result.halves else held_out}."
        )
        yield (
            f"The prediction came from {model if how == 'auto' else how.partition('(')[0]}, "
            f"trained on {'everyone' if result.randomized else 'the matched and the unmatched'} "
            "with the treatment as a feature, and cross-fitted in five folds of "
            f"{_units(result)}.{apart}"
        )
    if (before := fit.unadjusted) is not None:
        scale = context.scale(fit)
        yield (
            f"The overall {fit.measure.name}{' in the first half' if fit.half else ''}"
            f"{', in percentage points,' * scale.in_points} was "
            f"{scale.with_interval(before)} before adjustment, and "
            f"{scale.with_interval(fit.overall)} after it."
        )


def _declared(result: Result) -> Iterator[str]:
    sets = result.deciding.analysis.given
    if sets.sampling_weight is not None:
        yield "Each person's weight was multiplied by their sampling weight."
    if sets.exposure is not None:
        yield "The logarithm of the exposure was an offset."
    if sets.n_clusters:
        yield (
            f"Scores were added within {sets.n_clusters:,} clusters, with a bias-reduced variance "
            "and a t reference [@clustered], and at least the variance between "
            f"{'people' if sets.randomized else 'sets'}. Any folds and any split of the sample "
            "took whole clusters."
        )


def _analysis(result: Result) -> Iterator[str]:
    if result.bare:
        yield "No split was found, so no subgroup was tested."
    elif result.method == "tree":
        yield _scores(result)
    else:
        yield from _statistic(result)
        yield from _calibration(result)
    if not result.bare:
        yield from _level(result)
        yield from _claims(result)
    scale, gamma = Scale(result.reported[0]), result.settings.gamma
    at = f" at Γ = {fmt.exact(gamma)}" if gamma > 1 else ""
    how = "are not adjusted for multiplicity"
    if result.method == "tree" and result.deciding.passing:
        how = "allow for the search that found it"
    yield (
        f"Effects are {result.deciding.measure.about}. Their {scale.percent} confidence intervals "
        f"invert each subgroup's own test{at}, and {how}."
    )
    if not (result.bare or result.randomized):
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
    each = f" ({fmt.exact(result.deciding.settings.alpha)} in each half)" if result.halves else ""
    yield f"The level was {fmt.exact(result.settings.alpha)}{each}."


def _claims(result: Result) -> Iterator[str]:
    if any(fit.splits.comparisons for fit in result.reported):
        noun = "planned factor" if result.method == "submax" else "split"
        yield (
            f"The effects across each {noun} were contrasted by combining the two sides' limits "
            f"[@mover]{', with the hidden biases opposed' * (not result.randomized)}."
        )
        overall = "the overall test and that of its half" if result.halves else "the overall test"
        if result.method == "tree":
            bound = ", its bound under hidden bias," * (not result.randomized)
            yield (
                f"A split's interval{bound} and its share of a subgroup's interval used the "
                "critical value of its search."
            )
        else:
            yield (
                f"A contrast counted as confirmed if {overall} rejected and it passed Holm's "
                "step-down [@holm], weighted by the numbers of "
                f"{'people' if result.randomized else 'sets'}; the intervals are simultaneous."
            )
    if any(fit.initial for fit in result.reported):
        yield (
            "The sets were then made again within the subgroups, blind to the outcomes, and the "
            "estimates and the bounds under hidden bias come from those sets."
        )
    if result.deciding.measure.of_people and result.method != "submax" and not result.randomized:
        yield (
            "Where a side of a split was out of balance beyond chance, each side was matched again "
            "(full matching on the propensity score, blind to the outcomes), and the difference "
            "counted only if it kept its sign and was significant there too."
        )
    stepped = not result.constant_effect and len(result.deciding.analysis.family) <= MAX_STEPPED
    how = "closed testing [@closed]" if stepped else "a critical value for all the subgroups"
    own = "people" if result.randomized else "sets"
    yield f"An effect in a subgroup was confirmed from its own {own}, by {how}."


def _bias(result: Result) -> Iterator[str]:
    primary = "assumed no hidden bias (Γ = 1)"
    if result.settings.gamma > 1:
        primary = f"allowed for Γ = {fmt.exact(result.settings.gamma)}"
    separable = not result.all_pairs and _tested(result).sharp_null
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


def _statistic(result: Result) -> Iterator[str]:
    null = "no effect"
    if result.constant_effect:
        measure = result.deciding.measure
        null = (
            "a constant additive effect τ" if measure.sharp_null else f"a common {measure.name} τ"
        )
    greater, less = ("a larger", "a smaller")
    if not result.constant_effect:
        greater, less = ("a positive", "a negative")
    against = {"greater": f"{greater} effect", "less": f"{less} effect"}
    departure = against.get(result.settings.alternative, "a departure in either direction")
    minimised = ", minimised over τ [@de_novo]" if result.constant_effect else ""
    yield (
        f"The null hypothesis of {null} was tested against {departure} in some subgroup "
        "by the largest of the subgroups' standardised deviates (the submax method [@submax])"
        f"{minimised}, referred to their "
        "joint large-sample normal distribution."
    )
    yield _scores(result)


def _calibration(result: Result) -> Iterator[str]:
    if not result.constant_effect:
        return
    tests = [fit.analysis for fit in result.fits if len(fit.names)]
    if of_kind(result.notes, "jump"):
        yield (
            "As ties made the deviates jump, the critical value was raised to allow for a common "
            "effect inside the jump, which is effmod's own safeguard."
        )
    profiled = [test for test in tests if test.calibration == "profile"]
    if profiled:
        yield (
            "The minimum was taken over all τ, and the critical value allowed for it. This profile "
            "calibration is effmod's own large-sample extension of the published method, checked "
            "by simulation."
        )
    if directed := sum(test.raised is not None for test in profiled):
        where = "" if directed == len(profiled) else f" in {directed} of the halves"
        yield (
            f"In that overall test{where}, each subgroup was tested only in the direction seen in "
            "the other half."
        )
    if len(profiled) == len(tests):
        return
    lead = "The minimum was"
    if profiled:
        others = len(tests) - len(profiled)
        lead = f"In {others} of the halves that calibration did not apply, and the minimum was"
    if ci_alpha := result.deciding.settings.ci_alpha:
        yield (
            f"{lead} taken over a {fmt.percent(1 - ci_alpha)} confidence interval for τ, with the "
            f"critical value for a known τ and {fmt.exact(ci_alpha)} added to the p-value "
            "[@nuisance]."
        )
    else:
        yield f"{lead} taken over all τ, with the critical value for a known τ."


def _tested(result: Result) -> Measure:
    measure = result.deciding.measure
    return measure if result.constant_effect else measure.for_no_effect()


def _scores(result: Result) -> str:
    measure = result.deciding.measure
    if result.method == "tree" and measure.sharp_null and not measure.scores_people:
        return "A set's score was Huber's [@m], averaged over its treated-control couples."
    cell = "cell (the sets that are in the same subgroups)" if result.method == "submax" else "leaf"
    text = "Subgroups were of people. " * measure.of_people
    text += _tested(result).method.format(cell=cell)
    if not _tested(result).scores_people:
        return text
    if result.randomized:
        return f"{text} Variances were those between people, with floors for rare outcomes."
    return (
        f"{text} Controls shared the weight of their set's treated. Scores were added within sets "
        "and weighted for hidden bias as by Fogarty [@weak_null]; variances and covariances were "
        "those between sets, with floors for rare outcomes. Applying this to subgroups is effmod's "
        "own extension."
    )
