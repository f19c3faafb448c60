"""Blocks of replicas on cores and devices, and their random numbers."""
