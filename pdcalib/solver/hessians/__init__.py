"""Linear systems in the Hessian, for each shape that it takes."""
