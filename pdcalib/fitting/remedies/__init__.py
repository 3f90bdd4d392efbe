"""What can be done, on request, about totals that cannot be met."""
