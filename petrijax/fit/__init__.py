"""Fitting the continuous net's speeds to a stochastic steady state, and parameters to data."""

from petrijax.fit.adaptation import AdaptiveFit, adapt
from petrijax.fit.calibration import Calibration, params
from petrijax.fit.formula import ClosedFormFit, accelerate, closed_form
from petrijax.fit.observations import Observations, read_observations
from petrijax.fit.scaling import HomothetyFit, homothety
from petrijax.fit.search import DescentFit, speeds
from petrijax.fit.target import Fit

__all__ = [
    "AdaptiveFit",
    "Calibration",
    "ClosedFormFit",
    "DescentFit",
    "Fit",
    "HomothetyFit",
    "Observations",
    "accelerate",
    "adapt",
    "closed_form",
    "homothety",
    "params",
    "read_observations",
    "speeds",
]
