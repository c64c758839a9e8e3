"""The methods for equality and inequality constraints, which give their own verdicts."""
