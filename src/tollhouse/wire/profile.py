"""What one model on one host accepts. Translators read this and never a model's name."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Positive = Annotated[int, Meta(gt=0)]
Effort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]


class Profile(Struct, frozen=True, forbid_unknown_fields=True):
    """The defaults describe a plain OpenAI-compatible server. docs/translation.md explains each field."""

    context_window: Positive | None = None
    max_output_tokens: Positive | None = None
    max_tokens_field: Literal["max_tokens", "max_completion_tokens"] | None = None

    # Which format, where the connection speaks several
    format: Literal["openai-chat", "openai-responses", "anthropic-messages", "gemini"] | None = None
    tools_need_responses: Literal["never", "while_reasoning", "with_effort"] = "never"

    # Sampling and other parameters
    supports_temperature: bool = True
    supports_top_p: bool = True
    supports_temperature_with_top_p: bool = True
    supports_sampling_while_reasoning: bool = True
    max_temperature: Annotated[float, Meta(ge=0)] | None = None
    refused_fields: frozenset[str] = frozenset()
    extra_fields: frozenset[str] = frozenset()
    only_fields: frozenset[str] | None = None
    only_message_fields: frozenset[str] | None = None
    seed_field: Literal["seed", "random_seed"] = "seed"

    # Reasoning
    thinking: Literal["none", "effort", "budget", "adaptive", "adaptive_or_budget"] = "effort"
    efforts: tuple[Effort, ...] | None = None
    reasons_by_default: bool = False
    thinking_off: Literal["disabled", "between_tools"] | None = None
    min_thinking_budget: Positive = 1024
    max_thinking_budget: Positive | None = None
    reasoning_field: Literal["reasoning_content", "reasoning"] | None = None
    needs_reasoning_field: bool = False
    supports_reasoning_summary: bool = False
    issuer: Annotated[str, Meta(pattern=r"^[a-z0-9-]{1,40}\Z")] | None = None

    # Tools and structured output
    forced_tool: Literal["always", "without_budget", "without_reasoning", "never"] = "always"
    tool_ids: Literal["any", "nine_characters"] = "any"
    needs_call_signature: bool = False
    supports_tool_error_status: bool = True
    supports_json_schema: bool = True
    supports_json_with_tools: bool = True

    # Conversation and content
    supports_developer_role: bool = False
    supports_late_system: bool = False
    supports_prefill: bool = True
    supports_user_after_tool: bool = True
    chat_documents: Literal["file", "file_or_url", "document_url", "none"] = "file"
    supports_pdf: bool = False  # these three decide how a document run shows its file
    supports_images: bool = True
    supports_file_upload: bool = False
    cache_marks: Literal["none", "cache_control", "breakpoint"] = "none"
    supports_tool_cache_marks: bool = True
    supports_token_count: bool = False

    # Embeddings
    embeddings: Literal["openai", "gemini", "vertex", "vertex_gemini", "titan", "cohere", "nova", "none"] = "openai"
    embedding_batch: Positive = 2048
    embedding_batch_tokens: Positive | None = None
    dimensions_field: Literal["dimensions", "output_dimension"] = "dimensions"
    supports_base64_embeddings: bool = False
