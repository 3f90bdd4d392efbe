"""A publication table as text, HTML, Excel and Word."""
