"""The module that users hold."""

from .magmaclust import MagmaClust
from .saved_models import load

__all__ = ["MagmaClust", "load"]
