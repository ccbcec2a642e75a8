"""Private. Documents, and the runs that put an orchestrator's operations to them."""
