"""The keyword options of the fitting functions: their types for editors, and their descriptions for `help()`.

A function takes a group of them as `**options: Unpack[Group]`, and is decorated with `lists_options`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypedDict

from numpy.typing import ArrayLike

from ..archive import FilePath
from ..problem.inputs import Models
from ..signatures import lists_options as lists_options
from .progress import FitState

if TYPE_CHECKING:
    from distributed import Client

Derivatives = Literal["exact", "central", "forward"]
Loss = Literal["linear", "poisson", "huber", "soft_l1", "cauchy"]
Starts = int | Sequence[Mapping[str, ArrayLike]]


class SolverOptions(TypedDict, total=False):
    """The fields of `solvers.settings.Settings`."""

    method: Literal["lm", "geodesic", "dogleg", "double_dogleg", "subspace", "cg"]
    linear_solver: Literal["auto", "cholesky", "modified_cholesky", "qr", "svd", "scalapack"]
    max_iter: int
    damping: Literal["trust_region", "nielsen", "fixed", "umrigar"]
    initial_damping: float
    factor_up: float | None
    factor_down: float | None
    max_increases: int | None
    uphill: float
    acceleration_limit: float
    scaling: Literal["more", "levenberg", "marquardt"]
    scale_floor: ArrayLike | Mapping[str, ArrayLike] | None
    xtol: float
    gtol: float
    ftol: float
    grad_chi2: float
    cos_phi: float
    rel_error: float
    rel_error_global: float
    chi2_rel: float
    chi2_abs: float


SOLVER_HELP = """\
method : {"lm", "geodesic", "dogleg", "double_dogleg", "subspace", "cg"}
    The step. Levenberg-Marquardt by default; "geodesic" suits long curved valleys.
linear_solver : {"auto", "cholesky", "modified_cholesky", "qr", "svd", "scalapack"}
    "auto" takes Cholesky until the conditioning calls for QR.
max_iter : int
    The most iterations.
damping : {"trust_region", "nielsen", "fixed", "umrigar"}
    How the damping follows the success of a step.
initial_damping : float
    Its first value, unless it is "trust_region".
factor_up, factor_down : float, optional
    The factors by which the radius or the damping changes.
max_increases : int, optional
    Rejected steps in a row, after which the fit has stalled.
uphill : float
    Above 0, a step that goes on in the direction of the last may raise the cost.
acceleration_limit : float
    For "geodesic", the largest ratio of a step's acceleration to its velocity.
scaling : {"more", "levenberg", "marquardt"}
    The scale of each parameter: its column's largest norm so far, 1, or its present norm.
scale_floor : float, array or dict, optional
    The least squared scale, for all parameters or for each.
xtol, rel_error, rel_error_global : float
    Stop early on a short step: of all parameters, or (the last) of the shared ones. 0 is off.
gtol, grad_chi2, cos_phi : float
    Stop early on a small gradient: scaled, as it is, or as the cosine of the residuals' angle. 0 is off.
ftol, chi2_rel, chi2_abs : float
    Stop early on a small relative change of chi2, or (the last) on a small chi2 / dof. 0 is off.
"""


class PlacementOptions(TypedDict, total=False):
    """How a fit is spread over a cluster: `passes.session.Session.OPTIONS`."""

    balance: bool
    worker_timeout: float
    patience: float
    team_size: int
    block_size: int
    grid: tuple[int, int] | None


PLACEMENT_HELP = """\
balance : bool
    Move chunks between workers by their measured cost.
worker_timeout : float
    Seconds to wait while there is no worker, before a `ClusterError`.
patience : float
    The least seconds before a late worker's chunks also go to an idle one.
team_size : int
    With more workers than this, one in each team merges its answers.
block_size : int
    The side of ScaLAPACK's blocks.
grid : (int, int), optional
    The rows and columns of ScaLAPACK's grid of ranks.
"""


class FitOptions(SolverOptions, PlacementOptions, total=False):
    """All options of `gd.fit`. Those declared here are the fields of `FitChoices`."""

    client: Client | None
    threads: int | None
    loss: Loss
    loss_scale: float | None
    noise: Models | None
    absolute_sigma: bool | None
    nan_policy: Literal["raise", "omit"]
    derivatives: Derivatives
    starts: Starts
    seed: int
    callback: Callable[[FitState], object] | None
    checkpoint: FilePath | None
    verbose: int | Collection[str]
    progress: bool
    schur: bool
    tables: bool


@dataclass
class FitChoices:
    """The options that are neither the solver's nor the cluster's, with their defaults."""

    client: Client | None = None
    threads: int | None = None
    loss: str = "linear"
    loss_scale: float | None = None
    noise: Models | None = None
    absolute_sigma: bool | None = None
    nan_policy: str = "raise"
    derivatives: str = "exact"
    starts: Starts = 1
    seed: int = 0
    callback: Callable[[FitState], object] | None = None
    checkpoint: FilePath | None = None
    verbose: int | Collection[str] = 0
    progress: bool = True
    schur: bool = True
    tables: bool = True


FIT_HELP = """\
client : dask.distributed.Client, optional
    Run on this client's workers, and not on threads.
threads : int, optional
    Threads of this process; by default, one for each core that it may use.
loss : {"linear", "poisson", "huber", "soft_l1", "cauchy"}
    Least squares, the likelihood of counts, or one of three that resist outliers.
loss_scale : float, optional
    The residual, in standard deviations, beyond which a robust loss flattens.
noise : callable or list of callable, optional
    `noise(value, name, ...)` gives the standard deviation from the model's value and from parameters, which are
    fitted too. It may also take `x` and the datasets' `sigma`. One function, or one for each dataset.
absolute_sigma : bool, optional
    Take sigma as it is, and do not scale the errors by the reduced chi2. By default, true where sigma is given.
nan_policy : {"raise", "omit"}
    What to do with rows that are not finite.
derivatives : {"exact", "central", "forward"}
    The last two take finite differences.
starts : int or list of dict
    How many starts to try, or the further start values themselves. The lowest cost wins.
seed : int
    For the starts that are drawn.
callback : callable, optional
    Called with the state after each iteration. It stops the fit by returning True.
checkpoint : path, optional
    A file that holds the fit's state, from which the same call resumes.
verbose : int or list of str
    0 to 3, or the items to log after each iteration.
progress : bool
    False hides the bars that work of over two seconds shows in a terminal or a notebook.
schur : bool
    Eliminate the local parameters block by block. False solves one dense system.
tables : bool
    Interpolate integrals where that saves work. False computes every one directly.
"""
