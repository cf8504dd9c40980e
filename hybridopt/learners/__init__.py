"""Learners: functions with trainable weights. Importing a learner's module registers it."""

from .gp import GP
from .learner import Learner
from .mlp import MLP
from .npls import NPLS
from .pls import NNPLS, PLS, QPLS
from .rbf import RBF
from .regression import Regression

__all__ = ["GP", "MLP", "NNPLS", "NPLS", "PLS", "QPLS", "RBF", "Learner", "Regression"]
