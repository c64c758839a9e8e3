"""R's `optim` and `optimHess`."""
