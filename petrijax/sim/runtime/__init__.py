"""Blocks of replicas on cores and devices, their random numbers, and the hints to XLA."""
