"""The one iteration that runs every method: its state, its record and its watchers."""
