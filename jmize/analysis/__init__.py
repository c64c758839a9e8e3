"""Standard errors, intervals and their table; and the sparsity pattern of a problem."""
