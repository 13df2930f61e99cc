"""This is in `engines.setbacks`."""

from ..engines.setbacks import function_name

__all__ = ["function_name"]
