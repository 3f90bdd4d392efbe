"""A weighted survey as a file for other programs, with the lines that declare its design."""
