"""Tollhouse, a self-hosted, multi-tenant LLM gateway and control plane.

The public surface is the HTTP API, the command line and the names in `__all__`. Every module below is private.
"""

__all__ = ["__version__"]
__version__ = "0.1.0"
