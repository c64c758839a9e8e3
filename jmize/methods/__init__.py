"""Methods: each says how to start and how to move, and one driver runs them all."""
