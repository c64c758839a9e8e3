"""Methods: each says how to start and how to move, and one loop runs them all."""
