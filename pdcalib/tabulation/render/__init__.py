"""A publication table as text, HTML and Excel."""
