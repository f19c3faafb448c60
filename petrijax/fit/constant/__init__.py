"""Constant maximal speeds that bring the continuous net to a stochastic result."""
