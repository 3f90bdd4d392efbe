"""Text files, workbooks and frames, each read into grids of cells."""
