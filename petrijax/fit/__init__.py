"""Fitting the continuous net's speeds to a stochastic steady state."""

from petrijax.fit.adaptation import AdaptiveFit, adapt
from petrijax.fit.formula import ClosedFormFit, accelerate, closed_form
from petrijax.fit.scaling import HomothetyFit, homothety
from petrijax.fit.search import DescentFit, speeds
from petrijax.fit.target import Fit

__all__ = [
    "AdaptiveFit",
    "ClosedFormFit",
    "DescentFit",
    "Fit",
    "HomothetyFit",
    "accelerate",
    "adapt",
    "closed_form",
    "homothety",
    "speeds",
]
