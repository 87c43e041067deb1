"""Every check that guesses at what a column means. Each says why, and how to overrule it.

A guess is an error where it would change the answer and the user can settle it in a word, and
otherwise a caution. The option that names the thing also takes "none", which is False in Python.
"""

import re
import shlex
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from itertools import compress, product, takewhile
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from effmod._threads import in_threads
from effmod.data._columns import outcome_values, set_codes, value_labels
from effmod.data._covariates import Covariate, Factor, level_text, read_column
from effmod.data._dates import date_readings
from effmod.data._design import FEWEST_CLUSTERS
from effmod.data._errors import InputError, Note, NoteKind, counted, some
from effmod.data._names import (
    ROW_NAMES,
    folded,
    is_cluster_name,
    is_frequency,
    is_row_number,
    is_weight,
)
from effmod.data._sets import NAME_EVENT, NAME_EXPOSURE, MatchedSets
from effmod.data._types import Bools, Floats, Ints

NAME_CLUSTER = "--cluster (in Python, cluster=...)"
NAME_WEIGHTS = "--weights (in Python, sampling_weight=...)"
#: The kinds of caution that rest on a guess.
UNDECLARED: tuple[NoteKind, ...] = (
    "undeclared_cluster",
    "undeclared_weights",
    "undeclared_exposure",
    "undeclared_missing",
    "undeclared_groups",
)
# Enough rows to rule out nearly every column, before all are read.
_SAMPLE = 2_000


def undeclared_in(
    table: pd.DataFrame, sets: MatchedSets, split: Callable[[], list[str]]
) -> list[Note]:
    """The cautions that covariates call for. `split` gives those that were found to matter."""
    notes = [] if sets.sampling_weight is not None else weight_notes(table.columns)
    notes += code_notes(table, sets)
    names = table.columns if sets.cluster is None else filter(is_cluster_name, table.columns)
    sites = [name for name in names if _may_be_site(table[name])]
    found: list[Note] = []
    if sites and sets.rows is not None:
        table, treated = table.iloc[np.sort(sets.rows)], sets.treated[np.argsort(sets.rows)]
        found = treated_by_site(table[sites], treated, sets.n_clusters)
    if sites and not found and sets.cluster is None:
        found = split_by_site(table, split(), sets.n_sets)
    return found + notes


# Codes for missing values. Overruled by --missing none.

_CODE = re.compile(
    r"-[1-9]|[789]|-?(9+[1-9]|99+0|66+|77+|88+|9+\.9+)|-100+|-?3276[78]|-?214748364[78]"
)
# "No response" and "Declined" are as often what happened to a tumour or a patient.
_NO_ANSWER = re.compile(
    r"\b(refus|declined to|^missing|unknown|skipped|inapplicable|do(n.?t| not) know|no answer"
    r"|prefer not|not (applicable|answered|ascertained|asked|known|stated)|(n/?a|dk|niu)$)"
)
# The chance below which a gap is not the work of a long tail, and the values that show the tail.
_NO_TAIL, _TAIL = 1e-6, 30
# Codes may run from 95 to 99. A longer run is a measurement, such as a percentage.
_MOST_CODES = 5
# 1899-12-30 to 1900-01-01, where spreadsheets and databases start counting; and 2099-12-31.
_FIRST_DAYS, _LAST_DAY = (-25_569, -25_568, -25_567), 47_481


def missing_codes(column: pd.Series) -> dict[Any, str]:
    """The values of a measurement that seem to stand for no value, each with the reason."""
    found: dict[Any, str] = {}
    labels: dict[Any, str]
    if column.dtype.kind in "iuf":
        found = dict.fromkeys(_far_codes(column), "lies far outside the other values")
        labels = {float(k): v for k, v in value_labels(column).items() if isinstance(k, Real)}
    else:
        labels = {level: level for level in column.dropna().unique() if isinstance(level, str)}
    for code, label in labels.items():
        # Of two values, "Refused" is one of the outcomes.
        if _NO_ANSWER.search(folded(label)) and column.isin([code]).any() and column.nunique() > 2:
            found[code] = "means no answer" if code == label else f"is labelled {label!r}"
    return found


def _far_codes(column: pd.Series) -> list[float]:
    """Repeated values such as -99 and 999 that stand apart, at either end."""
    ends = outcome_values(pd.Series([column.min(), column.max()]))
    if not any(_is_code(end) or np.isinf(end) for end in ends):
        return []
    values = outcome_values(column)
    values = values[np.isfinite(values)]
    distinct, counts = np.unique(values, return_counts=True)
    # A scale from -2 to 2 may leave out 0.
    if np.array_equal(distinct, -distinct[::-1]) and distinct.max(initial=0) < 9:
        return []
    low, high = (len(list(takewhile(_is_code, side))) for side in (distinct, distinct[::-1]))
    high = min(high, _MOST_CODES)
    found = []
    for sign, own, opposite in ((-1, low, high), (1, high, low)):
        points, sizes = (sign * distinct)[::sign], counts[::sign]
        # Codes at the other end would stretch the range. Small numbers are as often values.
        skip = int((np.abs(points[:opposite]) > 9).sum() if sign > 0 else opposite)
        skip *= len(points) - own - skip >= 2
        for n in range(min(own, len(points) - 2), 0, -1):
            if _stand_apart(points[skip:], sizes[skip:], n, lowest=sign < 0):
                found += (sign * points[-n:]).tolist()
                break
    return sorted(found)


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(level_text(float(value))))


def _stand_apart(points: Floats, counts: Ints, n: int, *, lowest: bool) -> bool:
    """Whether the last n of the rising points are codes. The `lowest` come with their signs turned.

    A cap on a skewed variable is a pile at 999 too, but the other values thin out towards it. So
    the gap must also be too long for a Pareto tail that is fitted to the nearest of them.
    """
    others, code, n_coded = points[:-n], points[-n], counts[-n:].sum()
    step, space = np.diff(others).min(), code - others[-1]
    # A 7 or an 8 is a code only beside a 9.
    if n_coded < 2 or (not lowest and points[-1] < 9):
        return False
    only_negatives = lowest and others[-1] <= 0 < code
    if only_negatives and code >= 9 and space != step:
        return True
    if space < max(2 * step, 0 if only_negatives else others[-1] - others[0]):
        return False
    # A few amounts, such as doses or prices, are as far from each other.
    if len(others) < _MOST_CODES and np.ptp(others) >= len(others) and space < 10 * np.ptp(others):
        return False
    logs, gap = np.log(others - others[0] + step), np.log(code - others[0])
    n_short = int(np.searchsorted(counts[-n - 1 :: -1].cumsum(), _TAIL))
    first = max(len(others) - 2 - n_short, 0)
    tail, excess = counts[first + 1 : -n], logs[first + 1 :] - logs[first]
    exposure = tail @ excess + n_coded * excess[-1]
    return bool(tail.sum() * np.log1p(n_coded * (gap - logs[-1]) / exposure) > -np.log(_NO_TAIL))


def check_no_codes(column: pd.Series, role: str) -> None:
    """Refuse an outcome, or another measure, with a code that would be taken as a value."""
    _refuse_codes(column, role, missing_codes(column))


def check_no_placeholders(column: pd.Series, days: Floats) -> None:
    """Refuse the dates that databases store for none. The column was read as `days` since 1970."""
    unreal = column[np.isin(days, _FIRST_DAYS) | (days >= _LAST_DAY)]
    why = "is the first or last date that software offers"
    _refuse_codes(column, "date", dict.fromkeys(unreal.unique(), why))


def _refuse_codes(column: pd.Series, role: str, found: Mapping[Any, str]) -> None:
    for code, why in found.items():
        rows = counted(int(column.isin(list(found)).sum()), "row")
        raise InputError(
            f"The {role} {column.name!r} has {some(map(level_text, found))} in {rows}. "
            f"{level_text(code)!r} {why}, so it looks like a code for a missing value. Leave out "
            f"those people with {_name_codes({column.name: found}, drop=True)}. If it is a real "
            "value, use --missing none (in Python, missing=False)."
        )


def code_notes(X: pd.DataFrame, sets: MatchedSets | None = None) -> list[Note]:
    """A caution for codes among numeric covariates, or in the outcomes that an estimator was given.

    In a factor, a code is a level like any other.
    """
    columns = [column for _, column in X.items() if column.dtype.kind in "iuf"]
    if sets is not None:
        columns.append(pd.Series(sets.values if sets.has_outcomes else sets.values[::2], name="y"))
    if not (found := {one.name: codes for one in columns if (codes := missing_codes(one))}):
        return []
    listed = "; ".join(f"{', '.join(map(level_text, v))} in {k!r}" for k, v in found.items())
    how = (
        f"Name it with {_name_codes(found)}, or keep it with --missing none (in Python, "
        "missing=False)."
        if sets is None
        else "If it is one, replace it with NaN."
    )
    text = f"What looks like a code for a missing value was taken as a number: {listed}. {how}"
    return [Note(text, "undeclared_missing")]


def _name_codes(found: Mapping[Hashable, Iterable[object]], *, drop: bool = False) -> str:
    """The option and the argument that declare these columns' codes."""
    items, entries = [], []
    for name, codes in found.items():
        spelled = [level_text(code) for code in codes]
        items += [f"{name}={spelled[0]}", *spelled[1:]]
        as_code = [level_text(c) if isinstance(c, Real) else repr(str(c)) for c in codes]
        entries.append(f"{name!r}: [{', '.join(as_code)}]")
    return (
        f"--missing {_as_option(items)}{' --drop-missing' * drop} "
        f"(in Python, missing={{{', '.join(entries)}}}{', drop_missing=True' * drop})"
    )


def _as_option(items: Iterable[object]) -> str:
    """A list as it is typed in a shell."""
    return shlex.quote(",".join(f'"{item}"' if "," in str(item) else str(item) for item in items))


# A flag for censoring, given as the event. Overruled by --event-value 1.

_CENSORED_NAME = re.compile(
    r"(?<![a-z])(?<!no[nt].)(?<!death.)(?<!discharged.)(?<!assisted.)"
    r"(cens|censor(ed|ing|ship)?|alive|living|surviv(ed|or)|ltfu|lost.?to.?f\w*)(?![a-z])"
    r"|cnsr|^(is|os|[a-z]{1,2}[fs]s|tt[a-z]|right)(cens|censor(ed)?)$|^(cens|censor)(fl|flag|ind)$"
    r"|^(event.?free|no.?event|not.?dead)$"
)
_CENSORED_LABEL = re.compile(
    r"(?<![a-z])(?<!no[nt].)(censor|alive|living|survived|lost to|no event|event.free)"
)
_ZERO_IS_CENSORED = re.compile(
    r"\b0 ?(=|:|if|for) ?(?!no\b|not|non|un)[a-z /-]*(censor|alive)"
    r"|censor\w* ?= ?0(?! ?[=:/]| no\b)"
)


def check_not_censoring(column: pd.Series, events: Floats) -> None:
    """Refuse a 0/1 event whose 1 seems to mean censored, as in CDISC's CNSR.

    `events` is how it was read. What the labels say of a value settles it; a name alone does not,
    as both codings are in use.
    """
    labels = value_labels(column)
    if column.dtype.kind == "O":
        labels = {code: column[events == code].iloc[0] for code in (0, 1) if code in events}
    zero, one = (folded(labels.get(code, "")) for code in (0, 1))
    about = folded(described := column.attrs.get("descriptions", {}).get(column.name, ""))
    name = folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)))
    if _CENSORED_LABEL.search(one):
        why = f"has the label {labels[1]!r} for 1"
    elif re.fullmatch("event|dead|died|death|deceased", zero):
        why = f"has the label {labels[0]!r} for 0"
    elif _CENSORED_LABEL.search(zero) or _ZERO_IS_CENSORED.search(about):
        return
    elif _CENSORED_NAME.search(name):
        why = "is named like a flag for censoring"
    elif re.search(r"(?<!un)(?<!no[nt].)censor|\b1 ?[=:] ?alive", about):
        why = f"is described as {described!r}"
    else:
        return
    raise InputError(
        f"The event {column.name!r} {why}, so 1 or yes may mean that there was no event. Its "
        f"values are {some(sorted(map(level_text, column.dropna().unique())))}. {NAME_EVENT}"
    )


# Dates given as the outcome. Overruled by --start none.


def check_not_dates(column: pd.Series, *, is_time: bool = False) -> None:
    """Refuse end dates. A number such as 20160828 is one if most of the others are too.

    Some times to an event are short. If all are alike, they count from a calendar's first day, as
    Excel's and Stata's dates do.
    """
    sample, is_number = column.dropna().head(_SAMPLE // 10), column.dtype.kind in "biuf"
    far = is_time and is_number and column.min() > max(1000, 0.75 * column.max())
    if is_number and not far and (sample.empty or sample.median() < 1e5 or (sample % 1).any()):
        return
    # An amount of six digits is a date in some order more often than one of eight is.
    least = 0.6 if is_time else 0.9
    if far or any(np.isfinite(days).mean() > least for days in date_readings(sample).values()):
        numbers = " If they are not dates, use --start none (in Python, start=False)."
        raise InputError(
            f"The outcome {column.name!r} holds dates, such as {level_text(sample.iloc[0])}. For "
            "the time up to them, name the column of start dates with --start (in Python, "
            "start=...)." + numbers * (column.dtype.kind in "iuf")
        )


def check_plain_numbers(column: pd.Series) -> None:
    """Refuse to subtract dates such as 2016241, a year and its day, which jump at each new year."""
    if (
        len(values := column.dropna())
        and values.between(1_900_001, 2_100_366).all()
        and (values % 1000).between(1, 366).all()
    ):
        raise InputError(
            f"{column.name!r} has numbers such as {level_text(values.iloc[0])}, which seem to be a "
            "year and its day. Write them as in 2016-08-28, or give the time itself as the outcome."
        )


# Times that only the events have. Overruled by removing those rows from the table.


def check_censored_have_times(name: Hashable, times: Floats, events: Floats) -> None:
    """Refuse a column such as the date of death. Without the censored, no effect would be seen."""
    lacking, censored = ~np.isfinite(times), events == 0
    n_lost = int((lacking & censored).sum())
    if (
        n_lost >= _FEWEST_UNUSUAL
        and 2 * n_lost > censored.sum()
        and lacking[events == 1].mean() < 0.1
    ):
        raise InputError(
            f"{name!r} is missing for {n_lost:,} of the {censored.sum():,} people who had no "
            "event, and for few or none who had one. Leaving them out would hide any effect: give "
            "them the end of their follow-up. If that is not known, remove their rows."
        )


# Set labels that restart in each group. Overruled by naming the strata with --strata.

# Fewer strata could be parted by chance, and this share of the parts must have both arms.
_FEWEST_RESTARTS, _WHOLE = 5, 0.9


def restarting_group(
    table: pd.DataFrame, rows: Bools, sets: Ints, treated: Bools
) -> Hashable | None:
    """A column within whose levels the labels are matched sets, where on their own they are not.

    That is what stacking the output of several matchings gives.
    """

    def smaller_arms(codes: Ints) -> Ints:
        return np.bincount(2 * codes + treated, minlength=2 * codes.max() + 2).reshape(-1, 2).min(1)

    if not len(sets) or (smaller_arms(sets) > 1).sum() < _FEWEST_RESTARTS:
        return None
    for name in table.columns:
        groups, levels = pd.factorize(table[name][rows].astype(str))
        if len(levels) * _FEWEST_RESTARTS <= len(sets) / 2:
            arms = smaller_arms(pd.factorize(sets * (len(levels) + 1) + groups + 1)[0])
            if arms.max() == 1 and arms.mean() >= _WHOLE:
                return name
    return None


def restart_note(labels: Hashable, group: Hashable) -> Note:
    text = (
        f"The labels in {labels!r} seem to restart in each level of {group!r}, so on their own "
        f"they join different sets. Name both columns, with --matched-set "
        f"{_as_option([group, labels])} (in Python, matched_set={[group, labels]!r})."
    )
    return Note(text, "undeclared_groups")


# Rows that are counts. Overruled by naming the column among the covariates, or removing it.


def check_not_counts(
    table: pd.DataFrame, roles: dict[Hashable, str], named: list[Hashable]
) -> None:
    """Refuse a table of counts, in which each row is a distinct combination with its frequency."""
    if {"matched set", "partner"} & {*roles.values()}:
        return
    for name in filter(is_frequency, table.columns):
        column = table[name]
        if name in named or roles.get(name) == "outcome" or column.dtype.kind not in "iuf":
            continue
        dropped = [name, *(one for one in table.columns if one == ROW_NAMES or is_row_number(one))]
        others = table.drop(columns=dropped)
        # A person's own frequency of something comes with measurements, which tell rows apart.
        coarse = (others.nunique() <= max(len(table) / 2, 2)).all()
        # The cells of a table fill much of their grid. A plain name needs that evidence.
        varied = not others.duplicated().any() and others.nunique().astype(
            float
        ).prod() <= 20 * len(table)
        telling = folded(name).strip("_") in ("freq", "fweight")
        varied |= telling and column.nunique() > len(table) / 10
        if coarse and varied and (column % 1 == 0).all() and column.max() > 1:
            raise InputError(
                f"Each row seems to stand for the number of people in {name!r}, and effmod needs a "
                "row for each person. Expand the rows: in pandas, "
                f"table.loc[table.index.repeat(table[{name!r}])].drop(columns={dropped!r}). If it "
                "is a covariate, name it with --covariates; if it is neither, remove it."
            )


# Counts over unequal times at risk. Overruled by --exposure none.

_PERSON_TIME = re.compile(
    r"(person|patient)[._ -]?(years?|yrs?|months|days|time)|p(years|yrs?)"
    r"|(time|years)[._ ]?at[._ ]?risk"
)
# These stand beside any outcome, so they count only if that has zeros, as counts of events do.
_FOLLOW_UP = re.compile(r"(follow[._ -]?up|fu|exposure)[._ ]?(years?|yrs?|months|days|time)")


def exposure_notes(table: pd.DataFrame, outcomes: Floats) -> list[Note]:
    """A caution if the outcomes are counts, and a column that varies is named like person-time."""
    for name in filter(is_person_time, table.columns):
        counts = outcomes[~np.isnan(outcomes)]
        telling = _PERSON_TIME.fullmatch(folded(name)) or (counts == 0).any()
        if telling and table[name].nunique() > 1 and (counts >= 0).all() and not (counts % 1).any():
            text = (
                f"{name!r} looks like the time at risk, but counts are compared without it, so "
                f"longer follow-up can pass for an effect. Name it with {NAME_EXPOSURE}."
            )
            return [Note(text, "undeclared_exposure")]
    return []


def is_person_time(name: Hashable) -> bool:
    return any(one.fullmatch(folded(name)) for one in (_PERSON_TIME, _FOLLOW_UP))


# Sampling weights. Overruled by --weights none.

# A plain `weight` or `wt` is as often the body's.
_SAMPLING_WEIGHT = re.compile(
    r"(svy|survey|samp(le|ling)?|s|p|per(s|son)?|design|final|pop|hh)[._ ]?(weights?|wg?h?t)"
    r"(\d+f?)?|(weight|wg?h?t)[._ ]?(svy|survey|samp(le|ling)?|design|final)"
    r"|wt(mec|int|saf|fa|ss)\w*|_llcpwt|pwgtp|asecwt|discwt|pspwght"
)


def is_sampling_weight(name: Hashable) -> bool:
    return bool(_SAMPLING_WEIGHT.fullmatch(folded(name)))


def weight_notes(names: Iterable[Hashable]) -> list[Note]:
    found = [name for name in names if is_sampling_weight(name)]
    text = "{!r} looks like a sampling weight, but the analysis is unweighted, so it describes the "
    text += "sample and not the population. If it is one, "
    text += f"name it with {NAME_WEIGHTS}."
    return [Note(text.format(name), "undeclared_weights") for name in found[:1]]


def foreign_weights(table: pd.DataFrame, matched_set: pd.Series, treatment: Ints) -> list[Note]:
    """A matching program gives one weight to the treated of like sets, unless it had others."""
    arms = 2 * set_codes(matched_set)[0] + treatment
    for name in (name for name in filter(is_weight, table.columns) if _is_number(table[name])):
        weights = table[name].astype(float).groupby(arms).agg(["min", "max", "size"])
        treated = weights[weights.index % 2 == 1]
        sizes = weights["size"].groupby(weights.index // 2).sum()
        alike = treated.groupby([treated["size"].to_numpy(), sizes[treated.index // 2].to_numpy()])
        if (alike["max"].max() > 1.01 * alike["min"].min()).any():
            sources = weight_sources(table)
            source = f"those in {sources[0]!r}" if sources else "sampling weights"
            text = (
                f"The weights in {name!r} are not the matching's own: they seem to include "
                f"{source}, so the unweighted analysis describes the sample and not "
                f"the population. Name the sampling weight with {NAME_WEIGHTS}."
            )
            return [Note(text, "undeclared_weights")]
    return []


def weight_sources(table: pd.DataFrame) -> list[Hashable]:
    """The columns of which a matching program's weights are a few multiples: sampling weights."""
    numbers = [name for name in table.columns if _is_number(table[name])]
    found = []
    for name, other in product(filter(is_weight, numbers), numbers):
        weights, values = (table[one].to_numpy(float, na_value=np.nan) for one in (name, other))
        used = (weights > 0) & (values > 0)
        if other != name and used.any() and not (values[weights > 0] <= 0).any():
            ratios = np.log(weights[used] / values[used]).round(2)
            if 3 * len(np.unique(ratios)) < len(np.unique(np.log(weights[used]).round(2))):
                found.append(other)
    return found


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


# Sites. Overruled by --cluster none.

# A level must hold this many people on average to be a site, and not a set or a family.
SITE_SIZE = 5
# Sites still count as treated whole if those who crossed over are this share of the smaller arm.
_CROSSED = 0.05


def _may_be_site(column: pd.Series) -> bool:
    """A quick look for enough levels, some of which repeat."""
    sample = column.iloc[:: 1 + len(column) // _SAMPLE]
    return FEWEST_CLUSTERS <= sample.nunique() < sample.count()


def treated_by_site(table: pd.DataFrame, treated: Bools, n_clusters: int | None) -> list[Note]:
    """A caution if some column's levels are each all treated or all controls, or nearly.

    Where clusters were declared, it must be named like a site, and be far coarser than they are.
    """
    if n_clusters is not None:
        named = filter(is_cluster_name, table.columns)
        table = table[[name for name in named if 2 * table[name].nunique() <= n_clusters]]
    for name in _sites_of(table, pd.Series(treated), _CROSSED):
        text = (
            f"The treatment is constant within each level of {name!r}, or nearly, so whole sites "
            "seem to have been treated, and every p-value is too small. "
            f"Name the site with {NAME_CLUSTER}."
        )
        return [Note(text, "undeclared_cluster")]
    return []


def split_by_site(table: pd.DataFrame, covariates: Iterable[Hashable], n_sets: int) -> list[Note]:
    """A caution if one of the `covariates` is a property of the levels of another column.

    A column that has a level for every set or two, as their labels do, is no site.
    """
    for covariate in (name for name in covariates if name in table):
        for name in _sites_of(table.drop(columns=[covariate]), table[covariate]):
            levels = table[name].nunique()
            if levels * 2 < n_sets and not _is_recoding(table[name], table[covariate]):
                text = (
                    f"{covariate!r} is constant within each of the {levels:,} levels of {name!r}, "
                    "so if those are sites the difference may be chance. "
                    f"Name the site with {NAME_CLUSTER}."
                )
                return [Note(text, "undeclared_cluster")]
    return []


def _sites_of(table: pd.DataFrame, values: pd.Series, slack: float = 0.0) -> Iterator[Hashable]:
    """The columns with many levels, within each of which the values are constant.

    Those that are named like a site come first. With `slack` there are two values, and that share
    of the rarer one may be exceptions.
    """
    codes = pd.factorize(values)[0]

    def is_site_of(column: pd.Series) -> bool:
        # The first rows may have more than their share of the exceptions.
        for rows, allowed in ((slice(_SAMPLE), 5 * slack), (slice(None), slack)):
            levels, own = pd.factorize(column.iloc[rows])[0], codes[rows]
            levels, own = levels[levels >= 0], own[levels >= 0]
            usual = np.zeros(len(sizes := np.bincount(levels)), dtype=own.dtype)
            if slack:
                usual[:] = 2 * np.bincount(levels, own) > sizes
                allowed *= np.bincount(own, minlength=2).min()
            else:
                usual[levels] = own
            if (usual[levels] != own).sum() > allowed:
                return False
        if len(sizes) < FEWEST_CLUSTERS or len(levels) < SITE_SIZE * len(sizes):
            return False
        # A column that one arm alone has, such as a dose, is no site.
        spread = sizes.max() < len(levels) / 3 or (usual == usual[sizes.argmax()]).sum() > 2
        return bool(spread and np.ptp(usual))

    names = sorted(table.columns, key=lambda name: not is_cluster_name(name))
    return compress(names, in_threads(is_site_of, [table[name] for name in names], len(table)))


def _is_recoding(column: pd.Series, values: pd.Series) -> bool:
    """Whether the values are bands of a measurement, as age groups are, or a curve in it."""
    if column.dtype.kind not in "iuf" or is_cluster_name(column.name):
        return False
    ordered = values.groupby(column.to_numpy()).first()
    if ordered.dtype.kind in "iuf":
        steps = np.sign(np.diff(ordered.to_numpy(float)))
        return int(np.count_nonzero(np.diff(steps[steps != 0]))) <= 1
    return int(np.count_nonzero(np.diff(pd.factorize(ordered)[0]))) <= ordered.nunique(dropna=False)


# A default covariate that follows the treatment. Overruled by naming the covariates.

#: The share of the variance of ranks that counts as all but the whole.
_ALL_BUT = 0.9
_FEWEST_ROWS = 40
_FEWEST_UNUSUAL = 10
_ROWS_PER_BIN = 5


def check_giveaways(X: pd.DataFrame, targets: dict[str, Floats]) -> None:
    """`targets` holds the values of each thing that X must precede, under its description."""
    if len(X) < _FEWEST_ROWS or X.empty:
        return
    ranked = {what: (_ranks(values), _groups(values)) for what, values in targets.items()}
    found: dict[str, list[object]] = {what: [] for what in targets}
    for j, name in enumerate(X.columns):
        column = read_column(X, j, str(name))
        groups = _groups(column)
        ranks = _ranks(column.codes if isinstance(column, Factor) else column)
        for what, (target, bins) in ranked.items():
            # The other way round finds a column that was worked out from the outcome.
            if _explains(groups, target) or _explains(bins, ranks):
                found[what].append(name)
    clauses = [f"{some(names)} all but gives away {what}" for what, names in found.items() if names]
    if clauses:
        raise InputError(
            f"No covariates were named, and {' and '.join(clauses)}. A column that was measured "
            "after treatment makes false findings. Name those measured before it with --covariates "
            "(in Python, covariates=[...])."
        )


def _ranks(values: Floats | Ints) -> Floats:
    return rankdata(np.nan_to_num(values, nan=-np.inf))


def _groups(column: Covariate) -> Ints:
    """Levels, or narrow bins. Missing values, and a tie that spans bins, have their own."""
    if isinstance(column, Factor):
        return column.codes + 1
    values, codes, counts = np.unique(column, return_inverse=True, return_counts=True)
    ends = np.cumsum(counts)
    bins = (ends - counts) // _ROWS_PER_BIN + (ends - 1) // _ROWS_PER_BIN + 1
    return np.where(np.isnan(values), 0, bins)[codes]


def _explains(groups: Ints, ranks: Floats) -> bool:
    """Whether the adjusted R² of the ranks on the groups is all but 1."""
    sizes = np.bincount(groups)
    spare = len(groups) - np.count_nonzero(sizes)
    if spare < len(groups) / 2 or (ranks != np.median(ranks)).sum() < _FEWEST_UNUSUAL:
        return False
    residuals = ranks - (np.bincount(groups, ranks) / np.maximum(sizes, 1))[groups]
    return bool(residuals @ residuals / spare <= (1 - _ALL_BUT) * ranks.var(ddof=1))
