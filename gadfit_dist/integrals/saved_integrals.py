"""Integrals in saved tapes: what they must look like, and how those of the first format are brought up to date."""

from __future__ import annotations

from ..ad.graph import ONE, ZERO, Node, bodies, bound_variables, outer_operands
from ..ad.serial import SAVED_FORMS, SavedForm
from .integral import FIXED_OPERANDS, MOST_PANELS, Quadrature, quadrature_of
from .kronrod import CLOSED_RULE, RULES
from .planning import integral

_FIRST_FORMAT_OPTIONS = 4  # it had no features, no tolerances among the operands, and a binder for squares


def _is_first_format(domain: Node) -> bool:
    return len(domain.attr.options) == _FIRST_FORMAT_OPTIONS


def _has_sound_options(domain: Node) -> bool:
    if len(domain.attr.options) not in (_FIRST_FORMAT_OPTIONS, len(Quadrature._fields)) or len(bodies(domain)) != 1:
        return False
    rtol, atol, *counts = settings = quadrature_of(domain)
    if not all(type(count) is int for count in counts) or not all(type(each) in (int, float) for each in (rtol, atol)):
        return False
    return 1 <= settings.max_panels <= MOST_PANELS and settings.rule in (*RULES, CLOSED_RULE) and settings.features >= 0


def _is_sound_interval(domain: Node) -> bool:
    if len(bound_variables(domain)) != 1 or not _has_sound_options(domain):
        return False
    fewest = 2 if _is_first_format(domain) else FIXED_OPERANDS + 2 * quadrature_of(domain).features
    return len(outer_operands(domain)) >= fewest


def _is_sound_square(domain: Node) -> bool:
    has_two_variables = len(bound_variables(domain)) == 2 and not outer_operands(domain)
    return has_two_variables and _has_sound_options(domain) and _is_first_format(domain)


def _is_sound_march(binder: Node) -> bool:
    has_tolerance = [type(option) for option in binder.attr.options] == [float]
    return has_tolerance and 0 < len(bound_variables(binder)) == len(outer_operands(binder)) == len(bodies(binder))


def _upgraded(member: Node) -> Node:
    domain, integrand = member.args
    if not _is_first_format(domain):
        return member
    settings = quadrature_of(domain)
    if settings.rule == CLOSED_RULE:
        settings = settings._replace(rule=0)
    if domain.op == "square":
        first, second = bound_variables(domain)
        return integral(integral(integrand, second, ZERO, ONE, (), settings), first, ZERO, ONE, (), settings)
    lower, upper, *points = outer_operands(domain)
    return integral(integrand, bound_variables(domain)[0], lower, upper, points, settings)


SAVED_FORMS["interval"] = SavedForm(("integral",), _is_sound_interval, _upgraded)
SAVED_FORMS["square"] = SavedForm(("integral",), _is_sound_square, _upgraded)
SAVED_FORMS["march"] = SavedForm(("march_total",), _is_sound_march)
