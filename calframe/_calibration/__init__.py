"""One calibration, from the user's input to a result."""
