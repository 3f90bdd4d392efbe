"""Generalised linear models, with the errors of the sample design and the weighting."""
