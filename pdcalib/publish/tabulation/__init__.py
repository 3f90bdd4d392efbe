"""Publication tables: several variables by a banner, with bases, errors and marks."""
