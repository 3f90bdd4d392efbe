"""Reading totals from the files that people have: from bytes to cells, tables and margins."""
