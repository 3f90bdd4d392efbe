"""Tables that still add up once they are rounded: alone, as printed, or several together."""
