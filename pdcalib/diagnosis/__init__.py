"""Why totals cannot be met, in the user's own labels."""
