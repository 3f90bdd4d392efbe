"""Text, plots and HTML for results."""
