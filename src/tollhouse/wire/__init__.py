"""Private. The wire formats and the neutral form between them. No I/O."""
