"""Reality as the measurements show it, by themselves or about a fit of the simulator."""
