"""Work on what tenants send that could crash or hang. It runs in a child process, never in the server."""
