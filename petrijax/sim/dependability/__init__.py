"""Availability and mean times by plain simulation, for failures common enough to be seen."""
