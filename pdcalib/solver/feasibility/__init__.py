"""Whether totals can hold, which conflict, and what comes closest."""
