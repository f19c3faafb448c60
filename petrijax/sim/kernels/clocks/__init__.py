"""Transitions with delays: their clocks, and the kernel that runs them."""
