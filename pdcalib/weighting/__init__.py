"""Fitting weights, repairing totals, and the results of both."""
