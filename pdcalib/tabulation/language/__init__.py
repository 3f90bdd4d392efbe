"""How a table writes its fixed phrases and its numbers."""
