"""Variables, measurements and their noise."""
