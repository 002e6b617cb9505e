"""Variational EM: sums, E-step, M-step, bound, starts and the loop."""
