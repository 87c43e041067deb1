"""What is asked of an analysis, by `analyze` or by a command. It imports nothing heavy."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from effmod.data._errors import InputError

#: What chooses the matched design. With any of them, effmod does not.
DESIGN_OPTIONS = ("caliper", "controls", "max_set_size", "distance", "block_size")
METHODS = ("tree", "split", "cross_fit")
#: The fields for which False is a value, though `Plan.given` leaves it out.
MAY_BE_FALSE = ("treated", "control", "event_value", "person_id")
NAME_COVARIATES = "Name the columns that were measured before treatment with --covariates."


@dataclass(frozen=True, kw_only=True)
class Plan:
    """Fields have the names of the command's options. None leaves a setting to its default."""

    #: The command as it was typed; None in Python.
    command: str | None = None
    file: str = ""
    #: One column each or, with a row per set, a list of them.
    outcome: Any = None
    event: Any = None
    exposure: Any = None
    start: Any = None
    event_value: object = None
    cluster: Hashable | None = None
    weights: Hashable | None = None
    treatment: Hashable | None = None
    #: One column, or a list where labels restart in each group.
    matched_set: Any = None
    covariates: Sequence[Hashable] = ()
    #: Planned factors: each a column, or a column with its cut points.
    subgroups: Sequence[Any] = ()
    #: Whether the analysis itself uses covariates, as a tree does.
    needs_covariates: bool = True
    descriptions: Mapping[Hashable, str] = field(default_factory=dict)

    strata: Hashable | None = None
    partner: Sequence[Hashable] = ()
    merge_reused: bool = False
    differences: Hashable | None = None
    treated: object = None
    control: object = None

    #: False where no column identifies people.
    person_id: Hashable | None = None
    #: Each column's codes for a missing value, and under None those of every column.
    missing: Mapping[Hashable, Sequence[object]] = field(default_factory=dict)
    drop_missing: bool = False
    drop_incomplete: bool = False
    labels: Sequence[str] = ()
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    match: bool = False
    randomized: bool = False
    exact: Sequence[Hashable] = ()
    caliper: Sequence[tuple[Hashable, float | str]] = ()
    controls: int | str | None = None
    max_set_size: int | None = None
    distance: str | None = None
    block_size: int | None = None
    jobs: int | None = None

    #: That of `analyze`, which also designs the study. The other commands bring their estimator.
    method: str | None = None
    #: A tree to test, and the sign of each of its splits where that is known.
    tree: Any = None
    signs: Sequence[float] = ()
    #: A digest of the outcomes that the tree was grown on.
    grown_on: str | None = None
    #: Where a study is repeated: the first one's planned subgroups, and its `outcomes_by_row`.
    known_subgroups: Sequence[str] = ()
    known_outcomes: Any = None
    seed: Any = 0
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

    #: The roles that were given as False: no column has them, and none is guessed at.
    denied: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        for role in ("start", "cluster", "weights", "exposure"):
            if getattr(self, role) is False:
                object.__setattr__(self, role, None)
                object.__setattr__(self, "denied", self.denied | {role})

    @property
    def by_default(self) -> bool:
        """Whether covariates are needed and none are named."""
        return not self.covariates and (self.needs_covariates or self.match)

    @property
    def measures(self) -> list[Hashable]:
        """The columns measured after treatment, which matching must not see."""
        given = self.given("outcome", "event", "exposure", "differences").values()
        return [name for one in given for name in (one if isinstance(one, list) else [one])]

    @property
    def constrained(self) -> list[Hashable]:
        """The columns in --exact and --caliper."""
        return [*self.exact, *(name for name, _ in self.caliper if name != "propensity")]

    def check_study(self) -> None:
        """Refuse what contradicts itself or would be ignored among the options of a study."""
        if self.outcome is None and self.differences is None:
            raise InputError("Missing option '--outcome' (or --differences).")
        if self.strata is not None:
            self.refuse("drop_incomplete", because="does not apply to --strata, which implies it")
        sources = ("matched_set", "strata", "partner", "merge_reused")
        if self.randomized:
            unused = (*sources, "drop_incomplete", "differences", "exact", *DESIGN_OPTIONS)
            self.refuse(*unused, because="does not apply to --randomized, which has no sets")
        elif self.match:
            self.refuse(*sources, because="and --match exclude each other: give one")
            whole = "sets that effmod makes" if self.method else "--match, whose sets are whole"
            self.refuse("drop_incomplete", because=f"does not apply to {whole}")
        else:
            why = "would not be used, as the sets are given" if self.method else "needs --match"
            self.refuse("exact", *DESIGN_OPTIONS, because=why)

    def completed(self, matched: bool | None = None) -> "Plan":
        """The plan of `analyze`, with what follows from the options that were given."""
        planned = bool(self.subgroups or self.tree)
        given = (
            self.given("matched_set", "strata", "partner", "merge_reused") or self.treatment is None
        )
        if matched is not None and (self.randomized or (given and not matched)):
            raise InputError(f"matched={matched} contradicts the other arguments. Leave it out.")
        match = not (given or matched or self.randomized)
        if not self.covariates and (match or (self.randomized and not planned)):
            raise InputError(NAME_COVARIATES)
        if planned and self.method != "tree":
            raise InputError(
                "--method is for a search, so it does not go with subgroups that are given."
            )
        if self.subgroups and self.tree:
            raise InputError("Give --subgroups or --replicate, not both.")
        if self.tree and self.tree.n_leaves < 2:
            raise InputError("The tree has no split, so there is nothing to test.")
        if self.randomized and max(self.gamma, default=1) != 1:
            raise InputError("--gamma does not apply to --randomized: a trial has no hidden bias.")
        return replace(self, match=match, needs_covariates=bool(self.covariates) and not planned)

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named options that the user gave."""
        found = {name: getattr(self, name) for name in names}
        return {
            name: value
            for name, value in found.items()
            if not (
                value is None or value is False or (isinstance(value, list | tuple) and not value)
            )
        }

    def refuse(self, *names: str, because: str) -> None:
        """An option that would be ignored is an error."""
        for name in self.given(*names):
            raise InputError(f"--{name.replace('_', '-')} {because}.")


def cut_points(item: Any) -> tuple[Hashable, tuple[float, ...]]:
    """Split age:40:60 into the name and the numbers."""
    if isinstance(item, tuple):
        return item[0], item[1]
    number = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*"
    found = re.fullmatch(rf"(.+?)((?::{number})+)", item) if isinstance(item, str) else None
    return (found[1], tuple(map(float, found[2].split(":")[1:]))) if found else (item, ())
