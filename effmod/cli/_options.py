"""The options that the commands share. Help is in ASCII, which every terminal can show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import click

from effmod.cli import _values as values
from effmod.cli._help import Decorator, Heading, together
from effmod.inference.measures import EFFECTS, SCORES


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user asked for. None leaves a setting to the library's default."""

    command: str
    file: str = ""
    outcome: str | None = None
    event: str | None = None
    cluster: str | None = None
    weights: str | None = None
    exposure: str | None = None
    treatment: str | None = None
    matched_set: str | None = None
    covariates: Sequence[str] = ()
    subgroups: Sequence[str] = ()
    #: Whether the analysis itself uses covariates, as a tree does.
    needs_covariates: bool = True

    strata: str | None = None
    partner: Sequence[str] = ()
    merge_reused: bool = False
    differences: str | None = None
    treated: str | None = None
    control: str | None = None

    person_id: str | None = None
    drop_missing: bool = False
    drop_incomplete: bool = False
    labels: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    match: bool = False
    exact: Sequence[str] = ()
    caliper: Sequence[tuple[str, float | str]] = ()
    controls: int | str | None = None
    max_set_size: int | None = None
    distance: str | None = None
    jobs: int | None = None

    seed: int = 0
    discovery_size: float | None = None
    max_leaves: int | None = None
    min_sets_leaf: int | None = None
    cross_fit: bool = False
    search: str | None = None
    repeats: int | None = None

    effect: str | None = None
    horizon: float | None = None
    subgroups_of: str | None = None
    no_adjust: bool = False
    gamma: Sequence[float] = ()
    null: str | None = None
    alternative: str | None = None
    scores: str | None = None
    alpha: float | None = None
    ci_alpha: float | None = None
    calibration: str | None = None

    full: bool = False
    json: bool = False
    report: str | None = None
    output: str = ""

    @property
    def by_default(self) -> bool:
        """Whether covariates are needed and none are named."""
        return not self.covariates and (self.needs_covariates or self.match)

    @property
    def outcomes(self) -> list[str]:
        """One column, whatever its name holds; or with a row per set, a list."""
        return self._columns(self.outcome)

    @property
    def events(self) -> list[str]:
        return self._columns(self.event)

    @property
    def exposures(self) -> list[str]:
        return self._columns(self.exposure)

    def _columns(self, given: str | None) -> list[str]:
        if given is None:
            return []
        return [given] if self.treatment is not None else values.split((given,))

    @property
    def measures(self) -> list[str]:
        """The columns measured after treatment, which matching must not see."""
        return [*self.outcomes, *self.events, *self.exposures, *self.given("differences").values()]

    def check_study(self) -> None:
        """Refuse what contradicts itself or would be ignored among the options of `study`."""
        if self.outcome is None and self.differences is None:
            raise click.UsageError("Missing option '--outcome' (or --differences).")
        if self.strata is not None:
            self.refuse("drop_incomplete", because="does not apply to --strata, which implies it")
        if self.match:
            sources = ("matched_set", "strata", "partner", "merge_reused")
            self.refuse(*sources, because="and --match exclude each other: give one")
            self.refuse(
                "drop_incomplete", because="does not apply to --match, whose sets are whole"
            )
        else:
            settings = ("exact", "caliper", "controls", "max_set_size", "distance")
            self.refuse(*settings, because="needs --match")

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named options that the user gave."""
        found = {name: getattr(self, name) for name in names}
        return {k: v for k, v in found.items() if v is not False and v not in (None, (), [])}

    def refuse(self, *names: str, because: str) -> None:
        """An option that would be ignored is an error."""
        for name in self.given(*names):
            raise click.UsageError(f"--{name.replace('_', '-')} {because}.")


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
    flag("--full", "Also show the splits that are not confirmed."),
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
measure = together(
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
            help="The end of the restricted mean.",
        ),
        click.option(
            "--alpha", metavar="LEVEL", callback=values.level, help="The level, by default 0.05."
        ),
    ),
    adjustment,
)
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
weights = column("--weights", help="Sampling weights, as in a survey. Not matching weights.")
#: All that `_studies.load` reads but --covariates, whose help is each command's own.
study = together(
    click.argument("file"),
    Heading.STUDY.of(
        column(
            "--outcome",
            help="Numbers, or 0 and 1. With a row per set and no --treatment, T,C1,C2: the "
            "treated's column and then the controls'.",
        ),
        column("--event", help="Where --outcome is a time: 1 if it ended in the event, else 0."),
        treatment(required=False),
        column("--matched-set", help="The set labels. Stata psmatch2 files need none."),
        flag("--match", "Match the cohort first, without its outcomes."),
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
