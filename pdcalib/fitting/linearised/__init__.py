"""The derivative of a calibration: of the problem that was solved, not the one asked for."""
