"""Transients of a net that reads the time: an inhomogeneous Markov chain.

The forward equation is integrated between the instants at which a rate jumps, and its derivatives
by the rates and parameters go along as further columns.
"""
