"""Kernels of our own, formulas, and dense evaluation of any GPyTorch kernel."""
