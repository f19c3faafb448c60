"""A continuous net whose flows are learned from simulations, so that it predicts."""
