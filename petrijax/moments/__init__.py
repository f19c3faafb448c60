"""The continuous net with covariance: the marking is taken to be normally distributed."""

from petrijax.moments.accumulation import accumulated
from petrijax.moments.questions import steady, transient
from petrijax.moments.result import MomentsResult

__all__ = ["MomentsResult", "accumulated", "steady", "transient"]
