"""An objective's sparse Hessian and KKT matrix, and Newton's step by their factors."""
