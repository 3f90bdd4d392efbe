"""Iterating on the dual until the totals hold."""
