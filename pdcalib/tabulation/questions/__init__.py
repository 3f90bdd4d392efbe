"""The kinds of question, and how each is read into the lines of a table."""
