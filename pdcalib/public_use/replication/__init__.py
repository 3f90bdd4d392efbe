"""The replicate weights of a public file, and whether they give the right errors."""
