"""What each recipe minimises."""

from ..common.dataset import TargetKind
from ..common.errors import UserError
from .base import Problem, RunRecord, SeparationState, Setup
from .covariance import Covariance
from .families import FAMILIES
from .linear import Linear
from .mlp import Perceptron

__all__ = ["Problem", "RunRecord", "SeparationState", "Setup", "look_up"]

_RECIPES: dict[str, tuple[type[Problem], TargetKind]] = {
    **{name: (Linear, family.kind) for name, family in FAMILIES.items()},
    "covariance": (Covariance, "none"),
    "mlp": (Perceptron, "classes"),
}


def look_up(recipe: str) -> tuple[type[Problem], TargetKind]:
    """The recipe's problem, and what its target must hold."""
    if recipe not in _RECIPES:
        raise UserError(f"No recipe {recipe!r}. Choose from {', '.join(_RECIPES)}.", shared=True)
    return _RECIPES[recipe]
