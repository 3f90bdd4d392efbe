"""Variance estimation, by linearisation and by replication."""
