"""`root`: Newton's method on a system of equations, with least squares as its safeguard."""
