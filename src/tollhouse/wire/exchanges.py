"""Opening one attempt of a call at a target."""

from tollhouse.wire.contract import Call, Exchange, Operation, Target
from tollhouse.wire.counting import TokenCount
from tollhouse.wire.embeddings import Embeddings
from tollhouse.wire.generation import RelayedStream, TranslatedStream, WholeAnswer


def open_exchange(call: Call, target: Target) -> Exchange:
    """Raises GatewayError where the request cannot go to this target."""
    if call.operation is Operation.EMBED:
        return Embeddings(call, target)
    if call.operation is Operation.COUNT_TOKENS:
        return TokenCount(call, target)
    if not call.stream:
        return WholeAnswer(call, target)
    return RelayedStream(call, target) if call.door is target.format else TranslatedStream(call, target)
