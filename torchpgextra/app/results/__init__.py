"""What a run leaves behind: coefficients, fit figures, a report, and a model that can score."""

from .model import Model
from .plots import plot_convergence
from .scoring import score
from .training import Training, by_site, write_training
from .writing import remarks, write

__all__ = [
    "Model",
    "Training",
    "by_site",
    "plot_convergence",
    "remarks",
    "score",
    "write",
    "write_training",
]
