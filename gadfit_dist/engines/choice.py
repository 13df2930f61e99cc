"""The one place that picks an engine: the fastest that can run the function and that no audit has rejected."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..ad.differences import is_out_of_range
from ..errors import InputError, IntegrationError, ModelError, OdeError, require_choice
from ..integrals.plain_calls import sketching
from ..tracing.branches import TooManyBranches, Untraceable
from .setbacks import OurFault, as_refusal, describe_setback
from .traits import Traits

Built = TypeVar("Built")

ENGINES = COMPILED, INTERPRETED, DIFFERENCED = ("compiled", "interpreted", "finite-difference")  # the fastest first
DERIVATIVES = ("exact", "central", "forward")


@dataclass
class Choice(Generic[Built]):
    engine: Built
    way: str  # one of ENGINES
    traits: Traits = field(default_factory=Traits)
    setback: str = ""  # what to warn of, if it is slower than the function could be
    cause: Untraceable | None = None  # of that
    can_raise: bool = False  # the tape has NaN where the function raises an error
    is_stepwise: bool = False  # the function is written for one point, and is interpreted path by path
    opaque_call: Untraceable | None = None  # a call that the interpreted engine differences

    @property
    def needs_audit(self) -> bool:
        """The last engine is the function itself."""
        return self.way != DIFFERENCED


class FailedAudit(Untraceable):
    """The engine runs the function, but does not compute what the function does."""


class Rejection(NamedTuple):
    """A verdict against an engine, and all that are faster."""

    way: str
    finding: str  # what it does not give, and where
    blames_integrals: bool = False  # then not even the function's own calls of gd.integrate may use a kernel
    remedy: str = (
        "it must not keep state, draw random numbers or test types, an equation must have only one root within reach, "
        "and a gd.operation needs its true derivative; if none of that applies, please report this"
    )


def as_cause(rejection: Rejection) -> FailedAudit:
    return FailedAudit(f"the {rejection.way} engine does not give {rejection.finding}", rejection.remedy)


def failed_stand_ins(choice: Choice[Built], error: ModelError) -> Rejection | None:
    """Where SciPy's solvers only warn and go on, ours raise an error. A script that relies on that gets SciPy's."""
    if not (choice.needs_audit and choice.traits.has_stand_ins):
        return None
    finding = f"a value at the start: what stands in for its SciPy solver fails ({error})"
    return Rejection(INTERPRETED, finding, remedy="make sure that this integral or equation can be solved")


class Candidates(ABC, Generic[Built]):
    """The three engines for one function. The first two raise `Untraceable` if they cannot run it."""

    function: object

    @abstractmethod
    def compiled(self) -> Choice[Built]: ...

    @abstractmethod
    def interpreted(self) -> Choice[Built]: ...

    @abstractmethod
    def differenced(self, scheme: str) -> Choice[Built]: ...

    def without_kernels(self) -> Choice[Built]:
        """Differences, with the integrals by the NumPy quadrature."""
        return self.differenced("central")

    @abstractmethod
    def call_plainly(self) -> object:
        """The function itself, at the start values."""


def _raise_own_error(candidates: Candidates[Built]) -> None:
    """A function that is simply wrong raises its own error here, and is not blamed on an engine."""
    try:
        with np.errstate(all="ignore"), sketching():
            candidates.call_plainly()
    except (ArithmeticError, ValueError) as error:
        if not (is_out_of_range(error) or isinstance(error, IntegrationError | OdeError)):
            raise  # the others are reported by the first pass, with their place


def _attempt(candidates: Candidates[Built], way: str) -> Choice[Built] | Untraceable:
    try:
        return candidates.compiled() if way == COMPILED else candidates.interpreted()
    except Exception as error:  # the user's code may raise anything; what is no refusal goes on up
        refusal = as_refusal(error)
        if refusal is not None:
            return refusal
        if isinstance(error, InputError | ImportError):
            raise
        fault = error
    _raise_own_error(candidates)
    fault.add_note(
        "This is a fault in gadfit-dist, not in the function: please report it. derivatives='central' avoids it."
    )
    raise fault


def _with_setback(candidates: Candidates[Built], choice: Choice[Built], cause: Untraceable) -> Choice[Built]:
    name = DIFFERENCED if choice.opaque_call else choice.way
    return replace(choice, setback=describe_setback(candidates.function, cause, name), cause=cause.without_traceback())


def _explained(candidates: Candidates[Built], choice: Choice[Built], causes: list[Untraceable]) -> Choice[Built]:
    """With the reason to warn. Where the interpreted engine is simply the right one, there is none."""
    faults: list[Untraceable] = [cause for cause in causes if isinstance(cause, OurFault | FailedAudit)]
    if faults:
        cause = faults[0]
    elif choice.opaque_call or choice.way == DIFFERENCED:
        cause = choice.opaque_call or causes[-1]
    elif causes and (choice.is_stepwise or isinstance(causes[0], TooManyBranches)):
        cause = causes[0]
    else:
        return choice
    return _with_setback(candidates, choice, cause)


def choose_engine(
    candidates: Candidates[Built], derivatives: str = "exact", rejection: Rejection | None = None
) -> Choice[Built]:
    require_choice("derivatives", derivatives, DERIVATIVES)
    if derivatives != "exact":
        return candidates.differenced(derivatives)
    first = 0 if rejection is None else ENGINES.index(rejection.way) + 1
    causes = []
    for way in ENGINES[first:-1]:
        outcome = _attempt(candidates, way)
        if isinstance(outcome, Choice):
            choice = outcome
            break
        causes.append(outcome)
    else:
        _raise_own_error(candidates)
        choice = (
            candidates.without_kernels()
            if rejection and rejection.blames_integrals
            else candidates.differenced("central")
        )
    if any(isinstance(cause, TooManyBranches) for cause in causes):
        choice.traits = choice.traits._replace(may_search=True)
    if rejection is None:
        return _explained(candidates, choice, causes)
    return _with_setback(candidates, choice, as_cause(rejection))
