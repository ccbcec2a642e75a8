"""Private. The chat route, and the conversations that it stores."""
