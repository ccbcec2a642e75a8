"""The chat route, and the caller's own history."""

from typing import Annotated

from fastapi import Header, Request

from tollhouse.chat.completion import Chat
from tollhouse.chat.history import Conversation, History, Message
from tollhouse.chat.response import ChatResponse
from tollhouse.chat.schemas import Answer, Question
from tollhouse.tenancy.guard import Access, guarded_router, requires
from tollhouse.web.paging import Page, Paging
from tollhouse.web.services import provided

router = guarded_router("/api/chat", "Chat")

_EVENT = {
    "type": "object",
    "properties": {"event": {"enum": ["model-warning", "delta", "done", "error"]}, "data": {"type": "string"}},
}

Stored = Annotated[History, provided(History)]


@router.post(
    "/completion",
    response_model=Answer,
    responses={200: {"content": {"text/event-stream": {"schema": _EVENT}}}},
)
@requires("chat:use", calls_model=True)
async def complete(
    question: Question,
    request: Request,
    access: Access,
    chat: Annotated[Chat, provided(Chat)],
    orchestrator_id: Annotated[str | None, Header(alias="X-INSTANCE-ID", description="An orchestrator")] = None,
    central_id: Annotated[str | None, Header(alias="X-CENTRAL-ID", description="A central point")] = None,
) -> ChatResponse:
    """Answer a message and store the turn. A stream has the events `model-warning`, `delta`, and `done` or `error`."""
    headers = {name: _as_utf_8(value) for name, value in request.headers.items()}
    presets = {"orchestrator_id": _as_utf_8(orchestrator_id or ""), "central_id": _as_utf_8(central_id or "")}
    return ChatResponse(await chat.open(access, question, headers=headers, **presets))


def _as_utf_8(value: str) -> str:
    """The framework reads a header as Latin-1. It stays so if it is not UTF-8, as from a browser."""
    try:
        return value.encode("latin-1").decode()
    except UnicodeError:
        return value


@router.get("/conversations")
@requires("chat:history:read")
def list_conversations(access: Access, history: Stored, paging: Paging) -> Page[Conversation]:
    """The caller's own conversations, the latest used first."""
    with access.read() as tx:
        return history.conversations(tx, access.caller, paging)


@router.get("/conversations/{conversation_id}/messages")
@requires("chat:history:read")
def list_messages(conversation_id: str, access: Access, history: Stored, paging: Paging) -> Page[Message]:
    """A conversation's messages, oldest first. A page ends early at about 4 MB."""
    with access.read() as tx:
        return history.messages(tx, access.caller, conversation_id, paging)


@router.delete("/conversations/{conversation_id}", status_code=204)
@requires("chat:use")
def delete_conversation(conversation_id: str, access: Access, history: Stored) -> None:
    """Delete it with its messages. The ledger keeps what it cost."""
    with access.write() as tx:
        history.delete(tx, access.caller, conversation_id)
