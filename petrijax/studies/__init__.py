"""What each parameter does: sweeps over a grid, and sensitivities at a point."""

from petrijax.studies.sensitivity import Sensitivities, sensitivities
from petrijax.studies.sweeping import Sweep, sweep

__all__ = ["Sensitivities", "Sweep", "sensitivities", "sweep"]
