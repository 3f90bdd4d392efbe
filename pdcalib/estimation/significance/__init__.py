"""Tests of differences and of independence."""
