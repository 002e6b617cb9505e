"""Factorisations, optimisation, memory, files and ranks: nothing here knows the model."""
