"""What users write as totals, read into one form."""
