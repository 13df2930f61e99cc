"""These are in `ad.differences`."""

from ..ad.differences import is_out_of_range, partial_derivative

__all__ = ["is_out_of_range", "partial_derivative"]
