"""Cohorts: checks, batching, files and simulation."""
