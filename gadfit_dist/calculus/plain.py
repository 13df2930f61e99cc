"""These are in `engines.plain`."""

from ..engines.plain import ADVICE, TRACING_ERRORS, accept, interpret, trace_over_arrays

__all__ = ["ADVICE", "TRACING_ERRORS", "accept", "interpret", "trace_over_arrays"]
