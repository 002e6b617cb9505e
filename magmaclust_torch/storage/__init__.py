"""Saving, loading, and the names that older pickles ask for."""
