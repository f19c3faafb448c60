"""Fitting the continuous net's speeds to a stochastic steady state, and parameters to data."""

from petrijax.fit.constant.adaptation import AdaptiveFit, adapt
from petrijax.fit.constant.closed_form import ClosedFormFit, accelerate, closed_form
from petrijax.fit.constant.homothety import HomothetyFit, homothety
from petrijax.fit.constant.search import DescentFit, speeds
from petrijax.fit.constant.target import Fit
from petrijax.fit.data.calibration import Calibration, params
from petrijax.fit.data.observations import Observations, read_observations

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
