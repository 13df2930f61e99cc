from .calculus.integration import integrate, integrate2d
from .calculus.iteration import while_loop
from .fitting.fitter import fit, Fitter
from .problem.dataset import Dataset
from .problem.parameters import *
from .results.result import load
