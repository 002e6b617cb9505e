"""The module that users hold."""

from .magmaclust import MagmaClust, load

__all__ = ["MagmaClust", "load"]
