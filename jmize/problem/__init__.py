"""What is minimised: the flat vector, the counted objective, its box and its derivatives."""
