"""Private. Connections, named models, settings, tiers and orchestrators."""
