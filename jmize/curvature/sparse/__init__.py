"""A large Hessian by its pattern: found by probing, ordered as a band with a border, factored."""
