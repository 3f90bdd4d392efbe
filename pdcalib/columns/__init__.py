"""Reading and validating the columns of the user's frame."""
