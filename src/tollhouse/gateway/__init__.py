"""Private. The /v1 doors and the one pipeline that every model call goes through."""
