"""What one model on one host accepts. Translators read this and never a model's name."""

from msgspec import Struct


class Profile(Struct, frozen=True, forbid_unknown_fields=True):
    context_window: int | None = None
    max_output_tokens: int | None = None
    supports_temperature: bool = True
    supports_top_p: bool = True
