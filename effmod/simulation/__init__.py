"""Simulation designs, power and example studies.

``DESIGNS`` holds the names that `make_design` takes: the papers' 15 designs, and eight with ratios.
The real studies need the extra ``examples``.
"""

from effmod.simulation._designs import DESIGNS, make_design
from effmod.simulation._examples import load_401k, load_recidivism, simulate_medicare
from effmod.simulation._power import simulate_power

__all__ = [
    "DESIGNS",
    "load_401k",
    "load_recidivism",
    "make_design",
    "simulate_medicare",
    "simulate_power",
]
