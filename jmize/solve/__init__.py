"""Running a method on a problem: once, step by step, in batches and under derivatives."""
