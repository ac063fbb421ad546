"""Makes expensive runs, and keeps them."""
