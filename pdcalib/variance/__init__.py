"""Replicate weights and variance formulas."""
