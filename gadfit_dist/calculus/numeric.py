"""These are in `engines.numeric`."""

from ..engines.numeric import call_on_nodes, run_compiled

__all__ = ["call_on_nodes", "run_compiled"]
