"""`tabulate`: from questions to estimated cells, their tests and marks, and a printed table."""
