"""Fitting the continuous net to the stochastic one, and parameters to data."""

from petrijax.fit.constant.adaptation import AdaptiveFit, adapt
from petrijax.fit.constant.closed_form import ClosedFormFit, accelerate, closed_form
from petrijax.fit.constant.homothety import HomothetyFit, homothety
from petrijax.fit.constant.result import Fit
from petrijax.fit.constant.search import DescentFit, speeds
from petrijax.fit.data.calibration import Calibration, params
from petrijax.fit.data.events import events
from petrijax.fit.data.observations import Observations, read_observations
from petrijax.fit.data.paths import log_likelihood, path
from petrijax.fit.files import load
from petrijax.fit.learned.flows import LearnedFit, flows

__all__ = [
    "AdaptiveFit",
    "Calibration",
    "ClosedFormFit",
    "DescentFit",
    "Fit",
    "HomothetyFit",
    "LearnedFit",
    "Observations",
    "accelerate",
    "adapt",
    "closed_form",
    "events",
    "flows",
    "homothety",
    "load",
    "log_likelihood",
    "params",
    "path",
    "read_observations",
    "speeds",
]
