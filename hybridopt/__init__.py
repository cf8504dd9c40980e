from .base.errors import *
from .data.read import read_runs
from .learners import *
from .model.model import Model
from .model.builder import ModelBuilder
from .training import *
from .training.fitting import fit
from .training.result import Fit
from .training.mechanistic import predict, simulate
from .data.runs import Runs
