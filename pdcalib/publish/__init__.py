"""Tables, estimates and samples made from weights."""
