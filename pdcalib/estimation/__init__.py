"""Estimates by domain, with their standard errors, intervals and tests."""
