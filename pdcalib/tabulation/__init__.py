"""Crosstabs, controlled rounding and publication tables."""
