"""Turn a table into the arguments of `fit`."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from effmod.data._columns import without_arrow
from effmod.data._errors import InputError, some
from effmod.data._guesses import check_not_counts
from effmod.data._names import as_names, find_column
from effmod.study._design import undeclared, with_design
from effmod.study._people import check_imputations
from effmod.study._per_person import per_person
from effmod.study._per_set import per_set
from effmod.study._recode import checked_codes, recoded, without_codes
from effmod.study._study import Request, Study
from effmod.study._unmatched import with_unmatched


def prepare_study(
    table: pd.DataFrame,
    *,
    outcome: Hashable | list[Hashable] | None = None,
    treatment: Hashable | None = None,
    matched_set: Hashable | list[Hashable] | None = None,
    covariates: Iterable[Hashable] | None = None,
    treated: object = None,
    person_id: Hashable | None = None,
    drop_missing: bool = False,
    drop_incomplete: bool = False,
    matched: bool | None = None,
    strata: Hashable | None = None,
    partner: Hashable | list[Hashable] | None = None,
    merge_reused: bool = False,
    differences: Hashable | None = None,
    control: object = None,
    event: Hashable | list[Hashable] | None = None,
    cluster: Hashable | None = None,
    sampling_weight: Hashable | None = None,
    exposure: Hashable | list[Hashable] | None = None,
    event_value: object = None,
    start: Hashable | list[Hashable] | None = None,
    missing: Any = None,
) -> Study:
    """Pick a study's columns from a table, and check them.

    Column names may differ from the table's in case and in stray spaces.

    Parameters
    ----------
    table : DataFrame
        A row per person or per set, as from `read_table`.
    outcome, treatment, matched_set : str
        Column names. Without `matched_set`, sets are built from psmatch2's ``_id`` and ``_n1``,
        ... where the table has them; otherwise the table is a cohort that is not matched yet.
        With a row per set there is no `treatment`, and `outcome` lists the treated member's
        column and then the controls', which may be empty in smaller sets. Where labels restart in
        each group, `matched_set` lists the group's column too.
    covariates : list of str, optional
        By default every other column, except ids, dates and what matching software adds. One
        that all but gives away the outcome or the treatment is then an error.
    treated : optional
        The treatment's value for the treated, where it is not evident (1/2, A/B).
    person_id : str or False, optional
        The column that identifies people, to refuse reused controls. By default it is looked
        for by name; False turns the check off.
    drop_missing : bool, default False
        Leave out people with no treatment or no finite outcome, then the sets that this breaks.
    drop_incomplete : bool, default False
        Leave out sets with no treated or no control member.
    matched : bool, optional
        True insists on matched sets. False takes the table as a cohort, whatever it holds.
    strata : str, optional
        In place of `matched_set`, groups with any numbers of treated and controls. They are cut
        into sets without the outcomes, and those with one arm are left out.
    partner : str or list of str, optional
        In place of `matched_set`, columns that hold a partner's id, or row number from 1.
    merge_reused : bool, default False
        After matching with replacement, join the sets that share a person, and count each once.
    differences : str, optional
        With a row per pair, the treated-minus-control differences, in place of `outcome`.
    control : optional
        With `treated`, the value for the controls. Any other arms are left out.
    event : str or list of str, optional
        Where the outcome is a time: 1 or yes where it ended in the event, and 0 or no where it was
        censored. With a row per set, a column for each of `outcome`.
    cluster, sampling_weight, exposure : str, optional
        The site, the sampling weight, and the time at risk behind a count, as `fit` takes them.
        With a row per set, `exposure` may list a column for each of `outcome`. False says that
        there is none, whatever the table suggests.
    event_value : optional
        The value of `event` that means the event. All others are censoring, so with several
        causes the result is cause-specific.
    start : str or list of str, optional
        Where the outcome is an end date, the start date. The outcome is then the days between.
    missing : value, list, dict or False, optional
        Codes that are read as empty cells: ``[-99, 999]`` in every column but labels and ids, or
        ``{"score": -99}`` in one. False keeps what looks like such a code as a value.

    Returns
    -------
    Study
        With ``X``, ``y``, ``treatment``, ``matched_set``, ``event``, ``cluster``,
        ``sampling_weight`` and ``exposure`` for `fit`; ``rows``, their positions in the table; and
        ``notes``, which count everything left out.

    Notes
    -----
    **Default covariates** leave out the columns that have a role, ids, row names, sampling weights,
    dates, empty columns, text that differs for nearly every person, and what matching software
    adds, such as ``_pscore``. Plain words such as ``distance`` count as that only in a file that
    such software has matched. A default covariate that explains 90% of the ranks of the outcome or
    the treatment, or the reverse, is an error.

    **Strata** that are large are first divided into blocks of similar covariates, blind to who is
    treated. Each block is dealt into sets of even size, in an order scrambled from the covariates
    and the ids. Pairing the closest people would hide a stratum's chance imbalance from the
    variance; for close pairs, match exactly on the stratum instead.

    **Repeated people** are found by `person_id`, or else by columns named like ``id``, ``SEQN`` or
    ``patient_id``, unless those label whole sets or number their members. With no id, reuse is seen
    where ten or more rows repeat across sets far beyond chance. Stacked imputations are found by
    ``.imp``, ``_mi_m`` or ``_Imputation_``.

    **Times** may not be negative, and an end may not precede its start. A placeholder such as
    9999-12-31 is an error, and so is a time that most of the censored lack, such as a date of
    death. So are times that all lie far from 0, as Excel's and Stata's counts of days do, unless
    `start` is given or False. Two columns of plain numbers are subtracted. An estimator's `fit`
    takes durations and scikit-survival's record arrays, and does not read the name of `event`.

    **Missing codes** are suspected in a value with a label such as "Refused"; in a repeated value
    such as -99, -1, 9, 77 or 999 whose gap from the others is at least their range, and too long
    for their tail; and in a repeated -9, -99 or the like where no other value is negative.

    **Sites, weights and exposure** may not be missing, unless `drop_missing` leaves those people
    out. A weight may not be negative, and an exposure must be above 0. Undeclared sites are
    suspected where treatment is constant, but for a few crossovers, within each of a column's 8 or
    more levels.

    Examples
    --------
    >>> table = pd.DataFrame({"Pair": [1, 1, 2, 2, None], "arm": list("ABABB"),
    ...                       "bp": [120, 131, 118, 125, 140], "age": [50, 51, 63, 62, 80]})
    >>> study = prepare_study(table, outcome="bp", treatment="arm", treated="A",
    ...                       matched_set="pair", covariates=["age"])
    >>> study.treatment.tolist()
    [1, 0, 1, 0]
    >>> study.notes
    ('Left out 1 row with no matched set.',)
    """
    design: dict[str, Any] = {
        "cluster": cluster,
        "weights": sampling_weight,
        "exposure": exposure,
        "start": start,
    }
    denied = frozenset(role for role, name in design.items() if name is False)
    design |= dict.fromkeys(denied)
    asked = Request(
        outcome=outcome,
        treatment=treatment,
        matched_set=matched_set,
        covariates=None if covariates is None else as_names(covariates),
        treated=treated,
        person_id=person_id,
        drop_missing=drop_missing,
        drop_incomplete=drop_incomplete,
        matched=matched,
        strata=strata,
        partner=partner,
        merge_reused=merge_reused,
        differences=differences,
        control=control,
        event=event,
        cluster=design["cluster"],
        sampling_weight=design["weights"],
        exposure=design["exposure"],
        event_value=event_value,
        start=design["start"],
        denied=denied,
        missing=checked_codes(missing),
    )
    asked.check()
    table, notes = without_codes(as_frame(table), asked)
    study = build_study(table, asked)
    return replace(study, notes=(*notes, *study.notes))


def build_study(table: Any, asked: Request, *, unmatched: bool = False) -> Study:
    """`prepare_study`, for a table whose codes for missing values are gone.

    With `unmatched`, the usable rows outside the sets come too.
    """
    asked.check()
    table = as_frame(table)
    check_imputations(table)
    roles, others = asked.roles(table), None
    if not asked.just_matched:
        named = [] if asked.covariates is None else as_names(asked.covariates)
        check_not_counts(table, roles, [find_column(name, table.columns) for name in named])
    table, notes = recoded(table, roles, asked)
    if asked.treatment is None:
        study = per_set(table, asked)
    else:
        study, others = per_person(table, asked)
    study = with_design(study, table, asked)
    study = replace(study, notes=(*notes, *study.notes, *undeclared(table, roles, study, asked)))
    if unmatched and others is not None:
        study = with_design(with_unmatched(study, table, others, asked), table, asked)
    return study


def as_frame(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        table = without_arrow(table)
    if not isinstance(table, pd.DataFrame):
        if not hasattr(table, "to_pandas"):
            raise InputError(
                f"prepare_study takes a DataFrame, not a {type(table).__name__}. "
                "Read a file with read_table."
            )
        table = table.to_pandas()
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()].unique()
        raise InputError(f"More than one column is named {some(repeated)}. Rename or remove one.")
    return without_arrow(table)
