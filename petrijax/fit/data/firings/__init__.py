"""Logs of firings: reading them, replaying them on a net, and their likelihood."""
