"""Loglinear imputation of nonrespondent households."""
