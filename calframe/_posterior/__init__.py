"""The posterior of the Kennedy-O'Hagan model, and its sampling."""
