"""The weighting methods that users call, one module each."""
