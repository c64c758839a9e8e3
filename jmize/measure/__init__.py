"""What is measured of an objective: its noise, its derivatives and the steps of differences."""
