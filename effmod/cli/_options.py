"""The options that the commands share. Help is in ASCII, which every terminal can show."""

from typing import Any

import click

from effmod.cli import _values as values
from effmod.cli._help import Decorator, Heading, together
from effmod.inference.measures import EFFECTS, SCORES
from effmod.workflow._plan import Plan


def plan_of(command: str, given: dict[str, Any], **fixed: Any) -> Plan:
    """With a row per set, the outcome, the event, the exposure and the start are lists."""
    for role in ("outcome", "event", "exposure", "start") if given.get("treatment") is None else ():
        names: list[Any] = [None] if given.get(role) is None else values.split((given[role],))
        fixed[role] = names if len(names) > 1 else names[0]
    for role in ("person_id", "cluster", "weights", "exposure", "start"):
        if (given.get(role) or "").lower() == "none":
            fixed[role] = False
    return Plan(command=command, **given | fixed)


def columns(*names: str, help: str, required: bool = False) -> Decorator:
    return click.option(
        *names,
        metavar="A,B,...",
        multiple=True,
        callback=values.names,
        required=required,
        help=help,
    )


def choice(name: str, *choices: str, help: str) -> Decorator:
    return click.option(name, type=click.Choice(choices), help=help)


def column(*names: str, help: str, required: bool = False) -> Decorator:
    return click.option(*names, metavar="COLUMN", required=required, help=help)


def flag(name: str, help: str) -> Decorator:
    return click.option(name, is_flag=True, help=help)


def treatment(*, required: bool) -> Decorator:
    return column("--treatment", required=required, help="Who was treated: 0/1, yes/no and so on.")


def covariates(help: str, *, required: bool = False) -> Decorator:
    return Heading.STUDY.of(columns("--covariates", help=help, required=required))


_gamma = click.option(
    "--gamma",
    metavar="1,1.5,...",
    multiple=True,
    callback=values.gammas,
    help="Hidden biases to tabulate; the finding is at the smallest. By default from 1 to just "
    "past the sensitivity value.",
)
seed = Heading.TREE.of(
    click.option(
        "--seed",
        metavar="N",
        type=click.INT,
        default=0,
        help="Seed of the sample split, by default 0. Fix it before you see results.",
    )
)
results = Heading.RESULTS.of(
    _gamma,
    click.option("--report", metavar="FILE.html", help="Also write a report with plots."),
    flag("--full", "Show every table, and the splits that are not confirmed."),
    flag("--json", "Print one JSON object in place of the summary."),
)
adjustment = Heading.TEST.of(
    choice(
        "--subgroups-of",
        *("auto", "people", "sets"),
        help="Whether people or whole sets are in a subgroup. By default people, where inexact "
        "matches are adjusted and no --scores are named.",
    ),
    flag("--no-adjust", "Do not adjust inexact matches for the covariates."),
)
scale = together(
    Heading.TEST.of(
        choice(
            "--effect",
            *EFFECTS,
            help="The scale. By default hazard_ratio with --event; difference for counts, many "
            "zeros and adjusted 0/1 outcomes; else the typical shift.",
        ),
        click.option(
            "--horizon",
            metavar="TIME",
            callback=values.level,
            help="The time up to which the restricted mean is taken.",
        ),
        click.option(
            "--alpha", metavar="LEVEL", callback=values.level, help="The level, by default 0.05."
        ),
    ),
)
measure = together(scale, adjustment)
test = Heading.TEST.of(
    choice(
        "--scores",
        *SCORES,
        help="For the shift. By default binary for two values, else wilcoxon for pairs and huber "
        "for sets.",
    ),
    click.option(
        "--ci-alpha",
        metavar="LEVEL",
        callback=values.level,
        help="The part of it spent on an interval for a constant effect, by default 0.001.",
    ),
    choice(
        "--calibration",
        *("bound", "profile"),
        help="The published critical value for a constant effect (the default), or effmod's "
        "more powerful one (the default when cross-fitting).",
    ),
)


def sizes(fewest: str) -> Decorator:
    return Heading.TREE.of(
        click.option("--max-leaves", metavar="N", type=int, help="The most leaves, by default 16."),
        click.option("--min-sets-leaf", metavar="N", type=int, help=f"The fewest {fewest}."),
    )


splitting = Heading.TREE.of(
    click.option(
        "--discovery-size",
        metavar="SHARE",
        callback=values.size,
        help="The share (or number) of sets that grow the tree, by default 0.25.",
    ),
    click.option(
        "--cross-fit",
        is_flag=True,
        help="Let each half of the sets grow a tree for the other to test: more power, two trees.",
    ),
    click.option(
        "--repeats", metavar="N", type=int, help="Random splits to cross-fit, by default 1."
    ),
)
matching = Heading.MATCHING.of(
    columns("--exact", help="Columns on which a set's members must agree."),
    click.option(
        "--caliper",
        metavar="NAME=SD,...",
        multiple=True,
        callback=values.calipers,
        help="The largest difference on a column or on 'propensity', in standard deviations; or "
        "in the column's units, as in age=2units.",
    ),
    click.option(
        "--controls",
        metavar="N|full",
        callback=values.controls,
        help="Controls per treated subject, by default 1. Full matching keeps everyone.",
    ),
    click.option(
        "--max-set-size", metavar="N", type=int, help="The most members of a set in full matching."
    ),
    choice(
        "--distance",
        *("mahalanobis", "rank_mahalanobis", "propensity"),
        help="What the matching minimises, by default mahalanobis.",
    ),
    click.option(
        "--block-size",
        metavar="N",
        type=int,
        help="Match within blocks of N people along the propensity score: quick for large files.",
    ),
    click.option(
        "--jobs", metavar="N", type=int, help="Processes to use, by default 1; -1 for every core."
    ),
)
#: What it takes to read any file with a treatment.
reading = together(
    Heading.DESIGNS.of(
        click.option(
            "--treated", metavar="VALUE", help="The treated value, for codes like 1/2 or A/B."
        ),
        click.option(
            "--control", metavar="VALUE", help="With --treated, compare two arms out of several."
        ),
    ),
    Heading.PEOPLE.of(
        click.option(
            "--missing",
            metavar="-99,999",
            multiple=True,
            callback=values.codes,
            help="Codes to read as empty cells; score=-99 for one column. 'none' keeps what looks "
            "like such a code.",
        ),
        flag("--drop-missing", "Leave out people who lack a treatment or outcome."),
        column(
            "--id",
            "person_id",
            help="The column that identifies people, or 'none'. By default found by its name.",
        ),
    ),
    Heading.FILE.of(
        columns("--labels", help="Columns to read as text, exactly as spelled."),
        click.option("--encoding", metavar="NAME", help="The file's code page, such as cp1250."),
        choice("--decimal", ".", ",", help="The decimal mark, where the file does not show it."),
        click.option(
            "--sheet", metavar="NAME", help="A sheet of a workbook, or a table of an .rda."
        ),
    ),
)
match = Heading.STUDY.of(flag("--match", "Match the cohort first, without its outcomes."))
weights = column("--weights", help="Sampling weights, as in a survey. Not matching weights.")
#: All that `load` reads but --covariates, whose help is each command's own, and --match.
study = together(
    click.argument("file"),
    Heading.STUDY.of(
        column(
            "--outcome",
            help="Numbers, or 0 and 1. With a row per set and no --treatment, T,C1,C2: the "
            "treated's column and then the controls'.",
        ),
        column("--event", help="Where --outcome is a time: 1 if it ended in the event, else 0."),
        click.option(
            "--event-value",
            metavar="VALUE",
            help="The value of --event that means the event. All others are censoring.",
        ),
        column("--start", help="Where --outcome is an end date: the start date."),
        treatment(required=False),
        click.option(
            "--matched-set",
            metavar="COLUMN",
            callback=values.set_columns,
            help="The set labels; sex,subclass where they restart in each sex. Stata psmatch2 "
            "files need none, but analyze matches them afresh unless given --partner _n1.",
        ),
        column("--cluster", help="The site, where people in one site are not independent."),
        weights,
        column("--exposure", help="Where --outcome is a count: the time at risk."),
    ),
    Heading.DESIGNS.of(
        column("--strata", help="Strata to cut into sets: exact matching, CEM or subclasses."),
        columns("--partner", help="Columns that hold each row's partner, by id or row number."),
        flag("--merge-reused", "After matching with replacement, join sets that share a person."),
        column("--differences", help="With a row per pair: the treated minus the control."),
    ),
    Heading.PEOPLE.of(flag("--drop-incomplete", "Leave out sets with no treated or no control.")),
    matching,
    reading,
)
