"""Finding the tables of a file by the names and labels of the frame, without being told where."""
