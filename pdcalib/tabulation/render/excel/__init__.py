"""Tables in Excel: laid out once on plain sheets, which XlsxWriter or openpyxl then writes."""
