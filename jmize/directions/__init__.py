"""Search directions, and the models of curvature behind them."""
