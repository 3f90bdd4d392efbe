"""A file as grids of cells, and the numbers, places and entries in them."""
