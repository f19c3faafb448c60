"""The kernel for wide nets, in which an event costs the logarithm of the net."""
