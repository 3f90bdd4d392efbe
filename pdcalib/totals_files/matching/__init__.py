"""The labels of a file as the frame's classes: selected, summed and tiled into bands."""
