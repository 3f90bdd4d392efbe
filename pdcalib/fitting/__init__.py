"""Solve, repair and verify."""
