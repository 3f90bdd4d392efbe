"""What a public file hides, and the report of what it still gives away."""
