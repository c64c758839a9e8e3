"""The front door: `minimize`, `Optimizer`, batches, derivatives of a solve, checkpoints."""
