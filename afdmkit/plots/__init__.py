"""Pictures of what a capture holds. They need no display, and leave pyplot alone."""

from afdmkit.plots._plot import plot

__all__ = ["plot"]
