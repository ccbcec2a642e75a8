"""Tollhouse, a self-hosted, multi-tenant LLM gateway and control plane.

The public surface is the HTTP API, the command line and the names in `__all__`. Every module below is private.
"""

# ruff: noqa: F403, F405

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = [
    "AuthenticationError",
    "BudgetExceededError",
    "Chunk",
    "Client",
    "ConflictError",
    "InvalidRequestError",
    "LLMManager",
    "LLMModelFactory",
    "NotFoundError",
    "PermissionDeniedError",
    "RateLimitError",
    "Reply",
    "TollhouseError",
    "ToolCall",
    "UnavailableError",
    "Usage",
    "__version__",
    "embedded",
]
__version__ = "0.1.0"

if TYPE_CHECKING:
    from tollhouse.sdk import *
else:

    def __getattr__(name):
        """The SDK loads when it is first used, so the server and its child processes do without it."""
        if name not in __all__:
            raise AttributeError(f"module 'tollhouse' has no attribute {name!r}")
        return getattr(import_module("tollhouse.sdk"), name)

    def __dir__():
        return __all__
