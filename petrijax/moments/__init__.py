"""The continuous net with covariance: the marking is taken to be normally distributed."""

from petrijax.moments.questions import MomentsResult, steady, transient

__all__ = ["MomentsResult", "steady", "transient"]
