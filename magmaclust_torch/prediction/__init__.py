"""Conditioning on new individuals, and the mixture that results."""
