"""Choose the fastest engine that computes what the user's function does."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ..ad.evaluate import DOUBLES, Numbers, evaluate
from ..ad.graph import Node
from ..ad.tape import Tape
from ..arrays import Floats
from ..calculus.differences import is_out_of_range, partial_derivative
from ..calculus.setbacks import agree, describe_setback
from ..equations.staged import is_compilable
from ..errors import InputError, IntegrationError, OdeError
from ..integrals.evaluation import SKETCH
from ..integrals.plain_calls import sketching
from ..kernels.kernel import NEVER, Segments
from ..problem.model import Model
from ..tracing.branches import Scope, TooManyBranches, Untraceable
from ..tracing.recording import trace
from .base import Engine, call_on_tracers, input_nodes, single_node
from .compiled import CompiledEngine, compiled_engine
from .finite_difference import FiniteDifferenceEngine, call_on_array, call_on_points, call_plain
from .interpreted import InterpretedEngine

_SAMPLE = 7
_faithful: WeakKeyDictionary[Any, Node] = WeakKeyDictionary()  # the tape last checked against each function


@dataclass
class Setting:
    """What an engine is chosen for."""

    model: Model
    free: tuple[int, ...]
    own: int
    allow_sparse: bool
    x: Callable[[], Sequence[Floats]]  # the rows of one dataset
    uniforms: Floats  # at the start, for that dataset
    lower: Floats  # of all values; equal to `upper` for those that are fixed
    upper: Floats


@dataclass
class Choice:
    engine: Engine
    setback: str = ""  # why it is not the compiled engine
    can_raise: bool = False  # the tape has NaN where the function raises an error


def _sample(setting: Setting) -> tuple[Sequence[Floats], Any]:
    rows, step = setting.x(), 1 + setting.model.signature.is_complex
    points = len(rows[0]) // step
    picked = np.unique(np.arange(_SAMPLE) * (points - 1) // (_SAMPLE - 1))
    return rows, (step * picked[:, None] + np.arange(step)).ravel()


def _plain_values(model: Model, rows: Sequence[Floats], picked: Any, uniforms: Floats) -> Floats:
    sample = [row[picked] for row in rows]
    try:
        if (values := call_on_array(model, sample, uniforms)) is not None:
            return values
    except (TypeError, ValueError, IndexError):
        pass
    whole = call_on_array(model, rows, uniforms)  # it may hold an array as long as the dataset
    return call_on_points(model, sample, uniforms) if whole is None else whole[picked]


def _check(setting: Setting, taped: Callable[[Sequence[Floats], Floats, Numbers], Floats], noise: float = 0) -> None:
    """Compare a tape with the function at a few points: at the start, and nearby, where no term is switched off."""
    rows, picked = _sample(setting)
    sample, nearby = [row[picked] for row in rows], setting.uniforms.copy()
    free = list(setting.free)
    nearby[free] += 0.01 * np.cos(np.arange(len(free))) ** 2 * np.where(nearby[free] == 0, 1, nearby[free])
    for uniforms in (setting.uniforms, nearby):
        try:
            with np.errstate(all="ignore"):
                with sketching():
                    plain = _plain_values(setting.model, rows, picked, uniforms)
                if agree(taped(sample, uniforms, SKETCH), plain, max(1e-9, noise)):
                    continue
                # Sketches differ where an integral was cut into pieces.
                if agree(taped(sample, uniforms, DOUBLES), _plain_values(setting.model, rows, picked, uniforms), 1e-6):
                    continue
        except Exception as error:
            if uniforms is nearby or isinstance(error, IntegrationError | OdeError) or is_out_of_range(error):
                continue  # the first pass reports these, with their place
            raise
        raise Untraceable(
            "its tape does not give the values that it gives itself",
            "it must not keep state, draw random numbers, test types, or mix points through np.asarray(x)",
        )


def _check_hidden_jumps(setting: Setting, engine: CompiledEngine) -> None:
    """A jump that moves with a parameter adds a term to the derivative, which is missing if it has no closed form."""
    rows, picked = _sample(setting)
    segments = Segments.single([row[picked] for row in rows], len(picked), len(setting.uniforms))
    nearby = setting.uniforms + np.isin(np.arange(len(setting.uniforms)), setting.free) * 0.01 * (setting.uniforms == 0)
    exact = engine.rows(segments, nearby, NEVER)
    for index, slopes in zip(engine.active, exact.slopes, strict=True):
        differenced = partial_derivative(
            lambda p: engine.values(segments, p, NEVER)[0], nearby, exact.value, index, (-np.inf, np.inf), "central"
        )
        # Against the effect of the whole parameter, since the differences of one without effect are only noise.
        if (
            not agree(slopes, differenced, 1e-3, 1e-3 * abs(exact.value / nearby[index]))
            and np.isfinite(exact.value).all()
        ):
            raise Untraceable(
                "an integrand or an ODE jumps at a place that depends on a parameter and has no closed form",
                "split it there; in an integrand, comparing the variable itself also works: np.where(t < edge, ...)",
            )


def _compiled(setting: Setting) -> Choice:
    model, scope = setting.model, Scope()
    value = single_node(trace(lambda: call_on_tracers(model), scope))
    x, uniforms = input_nodes(model.signature)
    try:
        is_known = _faithful.get(model.call.function) is value
    except TypeError:  # no weak references to it
        is_known = False
    if not is_known and not is_compilable([value], x):
        raise TooManyBranches(
            "an ODE is inside an integral or a loop, or its coefficients depend on x", "let only its times depend on x"
        )
    engine = compiled_engine(Tape((value,)), model.signature, setting.free, setting.own, setting.allow_sparse)

    def taped(rows: Sequence[Floats], values: Floats, numbers: Numbers) -> Floats:
        if numbers is DOUBLES:
            return engine.values(Segments.single(rows, len(rows[0]), len(values)), values, NEVER)[0]
        return np.asarray(evaluate([value], dict(zip([*x, *uniforms], [*rows, *values], strict=True)), numbers)[0])

    if not is_known:
        _check(setting, taped, 0 if engine.releases_gil else engine.accuracy)
        if hasattr(model.call.function, "__code__"):
            _faithful[model.call.function] = value
    if engine.has_hidden_jumps:
        _check_hidden_jumps(setting, engine)
    return Choice(engine, can_raise=scope.can_raise)


def _interpreted(setting: Setting) -> Engine:
    uniforms = input_nodes(setting.model.signature)[1]

    def taped(rows: Sequence[Floats], values: Floats, numbers: Numbers) -> Floats:
        engine = InterpretedEngine(setting.model, setting.free)
        return np.asarray(
            engine.evaluate(rows, dict(zip(uniforms, values, strict=True)), lambda node: [node], numbers)[0]
        )

    _check(setting, taped)
    return InterpretedEngine(setting.model, setting.free)


def choose_engine(setting: Setting, derivatives: str) -> Choice:
    def differences(scheme: str) -> Engine:
        return FiniteDifferenceEngine(setting.model, setting.free, scheme, setting.lower, setting.upper)

    if derivatives != "exact":
        return Choice(differences(derivatives))
    function = setting.model.call.function
    try:
        return _compiled(setting)
    except TooManyBranches as error:
        try:
            return Choice(_interpreted(setting), describe_setback(function, error, "interpreted"))
        except Exception as second:
            cause: Exception = second
    except (InputError, ImportError):
        raise
    except Exception as error:
        cause = error
    try:  # a function that is simply wrong raises its own error here, and is not blamed on tracing
        with np.errstate(all="ignore"), sketching():
            call_plain(setting.model, setting.x(), setting.uniforms)
    except Exception as error:
        if not (is_out_of_range(error) or isinstance(error, OdeError)):
            raise
    return Choice(differences("central"), describe_setback(function, cause, "finite-difference"))
