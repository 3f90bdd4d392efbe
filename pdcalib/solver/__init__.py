"""Calibration on plain arrays: distances, Newton steps and feasibility."""
