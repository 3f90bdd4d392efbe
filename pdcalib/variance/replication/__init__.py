"""Replicate weights, and the variances that they give."""
