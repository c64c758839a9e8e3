"""R's constants, which keep their values in float32."""

EPS = 2.0**-52
"""R's machine epsilon."""
SQRT_EPS = 2.0**-26
