"""What `tollhouse demo` shows: sample organizations, a month of their usage, and a provider that stands in."""
