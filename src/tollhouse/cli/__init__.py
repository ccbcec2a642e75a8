"""Private. The `tollhouse` command."""
