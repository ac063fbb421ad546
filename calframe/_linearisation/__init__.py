"""The simulator's values and slopes: exact where it has them, and otherwise by differences."""
