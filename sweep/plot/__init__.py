"""Figures of results. Each function takes a dataset or a store, and all but `figure` draw on one axes."""

from sweep.plot.attractors import attractor_map, basins, orbit_diagram
from sweep.plot.branches import bifurcation_curves, bifurcation_diagram
from sweep.plot.chance import sample_paths, size_distribution
from sweep.plot.choice import figure
from sweep.plot.comparisons import comparison
from sweep.plot.discovered import boxes
from sweep.plot.economics import acceptability, cost_effectiveness_plane
from sweep.plot.forecasts import forecast
from sweep.plot.maps import heat_map, persistence_map, stability_map
from sweep.plot.over_time import trajectories
from sweep.plot.portraits import phase_portrait
from sweep.plot.rankings import elasticities, morris, prcc, sobol
from sweep.plot.responses import response

__all__ = [
    "acceptability",
    "attractor_map",
    "basins",
    "bifurcation_curves",
    "bifurcation_diagram",
    "boxes",
    "comparison",
    "cost_effectiveness_plane",
    "elasticities",
    "figure",
    "forecast",
    "heat_map",
    "morris",
    "orbit_diagram",
    "persistence_map",
    "phase_portrait",
    "prcc",
    "response",
    "sample_paths",
    "size_distribution",
    "sobol",
    "stability_map",
    "trajectories",
]
