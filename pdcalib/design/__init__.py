"""The sample design, from what users state to stages as arrays."""
