"""A real server and a scripted provider, both on loopback."""
