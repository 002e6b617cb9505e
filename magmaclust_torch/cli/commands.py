"""The commands by name. Importing this loads torch."""

from .demo import demo
from .device import check_device
from .fitting import fit
from .using import classify, evaluate, predict, risk

__all__ = ["check_device", "classify", "demo", "evaluate", "fit", "predict", "risk"]
