"""One file per training method. Importing its module registers a method under its name."""

from .adam import Adam
from .collocation import Collocation
from .direct import Direct, ModifiedDirect
from .lm import LM
from .shooting import Shooting
from .staged import Staged

__all__ = ["LM", "Adam", "Collocation", "Direct", "ModifiedDirect", "Shooting", "Staged"]
