"""Spreading one sample over many zones, and drawing whole households from the result."""
