"""The example studies of `effmod demo`."""

from dataclasses import replace

from effmod.cli._analyses import discover
from effmod.simulation._examples import load_401k, simulate_medicare
from effmod.workflow._plan import Plan

_401K = [
    "Data: 9,275 US households in the 1991 Survey of Income and Program Participation, as used in "
    'Abadie, "Semiparametric instrumental variable estimation of treatment response models", and '
    'shipped with Wooldridge, "Introductory Econometrics".',
    "e401k: eligible for a 401(k) plan; nettfa: net financial assets and inc: income, in $1,000s; "
    "fsize: family size; marr: married; pira: has an IRA. All were measured at one time, so the "
    "analysis assumes that eligibility did not change the covariates.",
]
_MEDICARE = [
    "These data are simulated: no real person is in them, and the result says nothing about air "
    "pollution. Subgroup sizes and death rates follow the Medicare study of Lee, Small and "
    "Dominici.",
    "exposed: to fine particles; died: within five years; age_group: 1 is 65-70, 2 is 71-75, "
    "3 is 76-80, 4 is 81-85 and 5 is older.",
]


def demo(study: str, asked: Plan) -> None:
    if study == "401k":
        asked = replace(
            asked,
            outcome="nettfa",
            treatment="e401k",
            covariates=["inc", "age", "fsize", "marr", "male", "pira"],
            match=True,
            exact=["marr", "male", "pira"],
            caliper=[("propensity", 0.1)],
        )
        discover(asked, load_401k(), "401(k) eligibility and savings", _401K)
    else:
        asked = replace(
            asked,
            outcome="died",
            treatment="exposed",
            matched_set="pair",
            covariates=["age_group", "white", "male", "medicaid"],
        )
        title = "Simulated data: fine particles and death in a Medicare-like cohort"
        discover(asked, simulate_medicare(), title, _MEDICARE)
