"""Figures. Each function draws on the `ax` that it is given, or on a new one, and returns it."""

from ._invasion import invasibility, landscape, structure
from ._parameters import bifurcation, orbit_diagram, regime_map
from ._paths import phase_plane, simplex, time_series, tree
from ._regions import boundary, coexistence
from ._variation import distribution, individuals, levels, moments

__all__ = ["bifurcation", "boundary", "coexistence", "distribution", "individuals", "invasibility"]
__all__ += ["landscape", "levels", "moments", "orbit_diagram", "phase_plane", "regime_map"]
__all__ += ["simplex", "structure", "time_series", "tree"]
