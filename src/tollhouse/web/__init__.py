"""Private. What the management routes share: errors, paging, field types and access to services."""
