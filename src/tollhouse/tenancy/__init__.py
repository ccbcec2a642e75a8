"""Private. Organizations, people, roles, API keys, logins and the audit log."""
