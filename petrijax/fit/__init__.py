"""Fitting the continuous net's speeds to a stochastic steady state."""

from petrijax.fit.search import DescentFit, speeds
from petrijax.fit.target import Fit

__all__ = ["DescentFit", "Fit", "speeds"]
