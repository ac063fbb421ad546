"""Stand-ins for reality and for expensive simulators."""
