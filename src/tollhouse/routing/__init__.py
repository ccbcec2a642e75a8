"""Private. Which model, whose key, what settings: pure functions of a snapshot. No I/O."""
