"""Variances by Taylor linearisation."""
