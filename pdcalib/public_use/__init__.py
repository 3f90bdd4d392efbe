"""Public-use samples."""
