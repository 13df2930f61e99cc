from .calculus.integration import integrate, integrate2d
from .calculus.iteration import while_loop
