"""The derivative of a solve, by the implicit function theorem."""
