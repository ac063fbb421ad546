"""What makes a simulator the same one: its code, its state and what its runs read."""
