"""Tau-leaping, for places that hold many tokens."""
