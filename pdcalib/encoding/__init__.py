"""Columns and margins become a `Problem`."""
