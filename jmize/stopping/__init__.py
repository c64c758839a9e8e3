"""Whether to stop, and what to call it."""
