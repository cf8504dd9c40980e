"""Training: the objective, the methods and the fit. Importing a method's module registers it."""

from .adam import Adam
from .collocation import Collocation
from .direct import Direct, ModifiedDirect
from .lm import LM
from .shooting import Shooting
from .staged import Staged

__all__ = ["LM", "Adam", "Collocation", "Direct", "ModifiedDirect", "Shooting", "Staged"]
