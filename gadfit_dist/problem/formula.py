"""Formulas as text, such as "a*exp(-x/tau) + b". They are checked against a list of syntax and then interpreted."""

from __future__ import annotations

import ast
import inspect
import keyword
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import special

from ..calculus.integration import integrate
from ..errors import InputError, did_you_mean

LONGEST_FORMULA = 10_000  # characters
DEEPEST_FORMULA = 100  # levels of its syntax tree
DEEPEST_INTEGRALS = 4
_LARGEST = 10**308  # a larger whole number is no float

_NUMPY = """abs sign sqrt cbrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan arctan2 sinh cosh
    tanh arcsinh arccosh arctanh hypot minimum maximum floor ceil heaviside"""
_SPECIAL = "erf erfc erfcx gamma gammaln digamma expit logit spence j0 j1 i0 i1 k0 k1 dawsn voigt_profile"
_ALIASES = {"ln": "log", "min": "minimum", "max": "maximum", "atan2": "arctan2"}
_ALIASES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_UFUNCS = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: getattr(special, name) for name in _SPECIAL.split()},
}
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{name: (ufunc, ufunc.nin) for name, ufunc in _UFUNCS.items()},
    **{alias: (_UFUNCS[name], _UFUNCS[name].nin) for alias, name in _ALIASES.items()},
    **{name: (getattr(np, name), 1) for name in ("sinc", "real", "imag", "conj", "angle")},
    "where": (np.where, 3),
    "clip": (np.clip, 3),
}
CONSTANTS = {"pi": np.pi, "inf": np.inf}

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.remainder,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_INTEGRAL_FORMS = "integrate(expression, t, lower, upper) or integrate(lambda t: expression, lower, upper)"

Evaluator = Callable[[Mapping[str, Any]], Any]


class _Compiler:
    """Turns a syntax tree into nested closures, and collects the names that it leaves free."""

    def __init__(self, text: str) -> None:
        self._text = text
        self.names: dict[str, None] = {}

    def _reject(self, node: ast.AST, why: str) -> InputError:
        part = ast.get_source_segment(self._text, node) or ""
        return InputError(f"In the formula, {part if len(part) < 60 else part[:57] + '...'!r} {why}")

    def _operation(self, node: ast.AST, op: ast.AST, operands: list[Evaluator]) -> Evaluator:
        if type(op) not in _OPERATORS:
            raise self._reject(node, "uses an operator that is not allowed.")
        return self._apply(_OPERATORS[type(op)], operands)

    @staticmethod
    def _apply(function: Callable[..., Any], operands: list[Evaluator]) -> Evaluator:
        return lambda values: function(*[operand(values) for operand in operands])

    def compile(self, node: ast.AST, bound: tuple[str, ...] = (), depth: int = 0) -> Evaluator:
        if depth > DEEPEST_FORMULA:
            raise InputError(f"The formula is nested more than {DEEPEST_FORMULA} levels deep.")

        def each(*nodes: ast.AST) -> list[Evaluator]:
            return [self.compile(child, bound, depth + 1) for child in nodes]

        match node:
            case ast.Constant(value=int() | float() as number) if type(number) is not bool and number < _LARGEST:
                return lambda _: np.float64(number)
            case ast.Constant(value=complex() as imaginary):
                return lambda _: np.complex128(imaginary)
            case ast.Name(id=name) if name in CONSTANTS and name not in bound:
                return lambda _: CONSTANTS[name]
            case ast.Attribute(value=ast.Name(id="np" | "numpy"), attr=name) if name in CONSTANTS:
                return lambda _: CONSTANTS[name]
            case ast.Name(id=name) if not name.startswith("__"):
                if name not in bound:
                    self.names[name] = None
                return lambda values: values[name]
            case ast.UnaryOp(op=op, operand=operand):
                return self._operation(node, op, each(operand))
            case ast.BinOp(op=op, left=left, right=right):
                return self._operation(node, op, each(left, right))
            case ast.BoolOp(op=op, values=operands):
                first, *rest = each(*operands)
                return self._chain(node, op, first, rest)
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = each(left, *others)
                first, *rest = (self._operation(node, op, sides[i : i + 2]) for i, op in enumerate(ops))
                return self._chain(node, ast.And(), first, rest)
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return self._apply(np.where, each(test, body, otherwise))
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(value=ast.Name(id="np" | "numpy" | "gd"), attr=name)):
                if name == "integrate":
                    return self._integral(node, bound, depth + 1)
                if name not in FUNCTIONS:
                    raise self._reject(
                        node.func, f"is not a known function.{did_you_mean(name, [*FUNCTIONS, 'integrate'])}"
                    )
                if len(node.args) != FUNCTIONS[name][1] or node.keywords:
                    raise self._reject(node, f"must have {FUNCTIONS[name][1]} argument(s), without names.")
                return self._apply(FUNCTIONS[name][0], each(*node.args))
        raise self._reject(node, "is not allowed: a formula has numbers, names, operators and known functions only.")

    def _chain(self, node: ast.AST, op: ast.AST, first: Evaluator, rest: list[Evaluator]) -> Evaluator:
        if len(rest) > DEEPEST_FORMULA:
            raise self._reject(node, "is too long.")
        for operand in rest:
            first = self._operation(node, op, [first, operand])
        return first

    def _integral(self, node: ast.Call, bound: tuple[str, ...], depth: int) -> Evaluator:
        match node.args:
            case [ast.Lambda(args=ast.arguments(args=[ast.arg(arg=name)], defaults=[]), body=body), lower, upper]:
                pass
            case [body, ast.Name(id=name), lower, upper]:
                pass
            case _:
                raise self._reject(node, f"must be written {_INTEGRAL_FORMS}.")
        if len(bound) >= DEEPEST_INTEGRALS:
            raise InputError(f"The formula nests more than {DEEPEST_INTEGRALS} integrals.")
        options: dict[str, Any] = {}
        wvar: dict[str, Evaluator] = {}
        for option in node.keywords:
            match option.arg, option.value:
                case ("rtol" | "atol" | "rule" as key, ast.Constant(value=int() | float() as setting)):
                    options[key] = setting
                case ("weight", ast.Constant(value=str() as weight)):
                    options["weight"] = weight
                case ("wvar", expression):
                    wvar["wvar"] = self.compile(expression, bound, depth)
                case _:
                    raise self._reject(
                        option,
                        "is not an option of integrate, which takes rtol, atol and rule as numbers; weight and wvar.",
                    )
        integrand = self.compile(body, (*bound, name), depth)
        low, high = (self.compile(end, bound, depth) for end in (lower, upper))

        def evaluate(values: Mapping[str, Any]) -> Any:
            varying = {key: evaluator(values) for key, evaluator in wvar.items()}
            return integrate(lambda t: integrand({**values, name: t}), low(values), high(values), **options, **varying)

        return evaluate


def _advice(source: str) -> str:
    """For the ways in which people write a formula that is none here."""
    if match := re.fullmatch(r"lambda\b[\w\s,]*:\s*(.+)", source):
        return f" Leave out the lambda, and call the variable x: {match[1][:200]}"
    if match := re.fullmatch(r"[\w.]+\s*(\([\w\s,;]*\))?\s*(?::?=|~)(?!=)\s*(.+)", source):
        return f" Give only the right-hand side: {match[2][:200]}"
    # "lambda t:" is an integrand; any other reserved word that stands by an operator is meant as a name.
    for word in re.findall(r"(?<![\w.])([A-Za-z]+)(?=\s*(?:[*/,)]|[+-]|$))", source):
        if keyword.iskeyword(word) and word not in ("if", "else", "and", "or", "not"):
            return f" {word!r} is a reserved word in Python: give it another name, such as {word}_."
    if re.search(r"(?<![\w.])[\d.]+\s*(?![eE][+-]?\d|j\b|(if|else|and|or)\b)[A-Za-z(]|\)\s*\(", source):
        return " A product needs its *, as in 2*x."
    return ""


class Formula:
    """A formula as a function of the names in it. If it has `variables`, they come first, as the model's x."""

    def __init__(self, text: str, variables: tuple[str, ...] = ()) -> None:
        if len(text) > LONGEST_FORMULA:
            raise InputError(f"The formula is longer than {LONGEST_FORMULA} characters. Write it as a Python function.")
        self.__name__ = text
        self.variables = variables
        source = " ".join(text.split()).replace("^", "**")  # before parsing, for the precedence of a power
        try:
            tree = ast.parse(source, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            cause = getattr(error, "msg", "too deeply nested").split(". ")[0].rstrip(".")
            raise InputError(f"The formula {text[:200]!r} cannot be read: {cause}.{_advice(source)}") from None
        if isinstance(tree.body, ast.Lambda):
            raise InputError(f"In the formula, 'lambda' is not allowed.{_advice(source)}")
        compiler = _Compiler(source)
        self._evaluate = compiler.compile(tree.body)
        self.names = list(compiler.names)
        self.parameters = [name for name in self.names if name not in variables]
        arguments = [inspect.Parameter("_x_", inspect.Parameter.POSITIONAL_ONLY)] if variables else []
        arguments += [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in self.parameters]
        self.__signature__ = inspect.Signature(arguments)

    def __call__(self, /, *x: Any, **parameters: Any) -> Any:
        rows = x[0] if len(self.variables) > 1 else x
        return self._evaluate({**parameters, **dict(zip(self.variables, rows, strict=True))})

    def __reduce__(self) -> tuple[object, ...]:
        return Formula, (self.__name__, self.variables)
