"""Rare failures, by importance sampling of regenerative cycles (Goyal and others, 1992).

It runs in NumPy: the paths thin out and merge from step to step, which fixed shapes cannot
follow, and their weights need 64 bits whatever JAX has.
"""
