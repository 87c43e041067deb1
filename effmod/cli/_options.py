"""The options that the commands share. Help is in ASCII, which every terminal can show."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import click

from effmod.cli import _values as values

Decorator = Callable[[Any], Any]


@dataclass(frozen=True, kw_only=True)
class Options:
    """What the user asked for. None leaves a setting to the library's default."""

    command: str
    file: str = ""
    outcome: str | None = None
    treatment: str = ""
    matched_set: str | None = None
    covariates: Sequence[str] = ()

    treated: str | None = None
    person_id: str | None = None
    drop_missing: bool = False
    drop_incomplete: bool = False
    labels: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    match: bool = False
    exact: Sequence[str] = ()
    caliper: Sequence[tuple[str, float]] = ()
    controls: int | None = None
    distance: str | None = None

    seed: int = 0
    discovery_size: float | None = None
    max_leaves: int | None = None
    min_sets_leaf: int | None = None
    cross_fit: bool = False
    repeats: int | None = None

    gamma: Sequence[float] = ()
    null: str | None = None
    alternative: str | None = None
    scores: str | None = None
    alpha: float | None = None
    ci_alpha: float | None = None
    calibration: str | None = None

    json: bool = False
    report: str | None = None
    output: str = ""

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named options that the user gave."""
        found = {name: getattr(self, name) for name in names}
        return {k: v for k, v in found.items() if v is not False and v not in (None, (), [])}

    def refuse(self, *names: str, because: str) -> None:
        """An option that would be ignored is an error."""
        for name in self.given(*names):
            raise click.UsageError(f"--{name.replace('_', '-')} {because}.")


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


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


outcome = click.option(
    "--outcome", metavar="COLUMN", required=True, help="The outcome: numbers, or 0 and 1."
)
treatment = click.option(
    "--treatment", metavar="COLUMN", required=True, help="Who was treated: 0/1, yes/no and so on."
)
matched_set = click.option(
    "--matched-set", metavar="COLUMN", help="The set labels. Stata psmatch2 files need none."
)
gamma = click.option(
    "--gamma",
    metavar="1,1.5,...",
    multiple=True,
    callback=values.gammas,
    help="Hidden biases to tabulate; the finding is at the smallest. By default from 1 to just "
    "past the sensitivity value.",
)
seed = click.option(
    "--seed",
    metavar="N",
    type=click.INT,
    default=0,
    help="Seed of the sample split, by default 0. Fix it before you see results.",
)
output = together(
    click.option("--json", is_flag=True, help="Print one JSON object in place of the summary."),
    click.option("--report", metavar="FILE.html", help="Also write a report with plots."),
)
test = together(
    choice(
        "--scores",
        *("auto", "wilcoxon", "huber", "group_huber", "mean", "binary"),
        help="By default binary for two values, else wilcoxon for pairs and huber for sets.",
    ),
    click.option(
        "--alpha", metavar="LEVEL", callback=values.level, help="The level, by default 0.05."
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
tree = together(
    click.option(
        "--discovery-size",
        metavar="SHARE",
        callback=values.size,
        help="The share (or number) of sets that grow the tree, by default 0.25.",
    ),
    click.option("--max-leaves", metavar="N", type=int, help="The most leaves, by default 16."),
    click.option(
        "--min-sets-leaf",
        metavar="N",
        type=int,
        help="The fewest discovery sets in a leaf, by default 20.",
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
matching = together(
    columns("--exact", help="Columns on which a set's members must agree."),
    click.option(
        "--caliper",
        metavar="NAME=SD,...",
        multiple=True,
        callback=values.calipers,
        help="The largest difference on a column or on 'propensity', in standard deviations.",
    ),
    click.option(
        "--controls", metavar="N", type=int, help="Controls per treated subject, by default 1."
    ),
    choice(
        "--distance",
        *("mahalanobis", "rank_mahalanobis", "propensity"),
        help="What the matching minimises, by default mahalanobis.",
    ),
)
drop_incomplete = click.option(
    "--drop-incomplete", is_flag=True, help="Leave out sets with no treated or no control."
)
reading = together(
    click.option(
        "--drop-missing", is_flag=True, help="Leave out people who lack a treatment or outcome."
    ),
    click.option(
        "--treated", metavar="VALUE", help="The treated value, for codes like 1/2 or A/B."
    ),
    click.option(
        "--id",
        "person_id",
        metavar="COLUMN",
        help="The column that identifies people, or 'none'. By default found by its name.",
    ),
    columns("--labels", help="Columns to read as text, exactly as spelled."),
    click.option("--encoding", metavar="NAME", help="The file's code page, such as cp1250."),
    choice("--decimal", ".", ",", help="The decimal mark, where the file does not show it."),
    click.option("--sheet", metavar="NAME", help="A sheet of a workbook, or a table of an .rda."),
)
