"""The format of a saved fit: a zip of JSON and Parquet, which holds no code."""
