"""Controlled rounding and unequal-probability selection on plain arrays."""
