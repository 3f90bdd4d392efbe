"""From pandas objects to the arrays that the solver takes."""
