"""Importing this registers every construct with the core, which knows none of them.

A construct is a kind of binder with its members. It enters its derivative in `ad.modes.MEMBER_RULES`, its evaluation
in `ad.evaluate.BINDER_RULES`, its code in `kernels.maps.CALLS`, and its saved form in `ad.serial.SAVED_FORMS`.
"""

# ruff: noqa: F401
from .ad import special_functions
from .equations import loop, ode_solver, root, sensitivities
from .integrals import evaluation, integral, machine_code, march, saved_integrals
from .sums import constant_arrays, over_points, totals
from .tabulation import table_calls
