"""Dealing rows and totals into partitions that each hold whole groups of linked areas."""
