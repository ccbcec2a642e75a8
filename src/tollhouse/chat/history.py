"""Stored conversations. Each is its owner's alone: not even an administrator reads another's."""

from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate
from typing import Literal

from sqlalchemy import delete, func, select, update

from tollhouse.chat.tables import ConversationRow, MessageRow
from tollhouse.errors import NotFoundError
from tollhouse.ids import new_id
from tollhouse.storage.keyring import Keyring
from tollhouse.storage.tables import now
from tollhouse.storage.transaction import Transaction
from tollhouse.tenancy.callers import Caller
from tollhouse.tenancy.organizations import require_undeleted
from tollhouse.web.paging import Page, PageRequest
from tollhouse.web.schemas import Output

_TITLE_LENGTH = 80
_MOST_TURNS = 1000  # that a model is sent
_PAGE_BYTES = 4 * 1024 * 1024
_REMOVED_AT_A_TIME = 500


class Conversation(Output):
    id: str
    title: str
    orchestrator_id: str | None
    created_at: datetime
    updated_at: datetime


class Message(Output):
    id: str
    role: Literal["user", "assistant"]
    content: str
    model: str | None
    request_id: str
    is_complete: bool  # false for an answer that broke off, or that the caller hung up on
    created_at: datetime


@dataclass(frozen=True, slots=True)
class Turn:
    question: str
    answer: str


class History:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring

    def conversations(self, tx: Transaction, caller: Caller, paging: PageRequest) -> Page[Conversation]:
        def present(row: ConversationRow) -> Conversation:
            return Conversation.model_validate(vars(row) | {"title": self._open(tx, row, "title") if row.title else ""})

        query = select(ConversationRow).where(ConversationRow.owner_id == caller.owner_id)
        return paging.fetch(tx, query, ConversationRow.last_message_id, present, newest_first=True)

    def messages(self, tx: Transaction, caller: Caller, conversation_id: str, paging: PageRequest) -> Page[Message]:
        def present(row: MessageRow) -> Message:
            return Message.model_validate(vars(row) | {"content": self._open(tx, row, "content")})

        is_in_it = MessageRow.conversation_id == _require(tx, caller, conversation_id).id
        sizes = select(func.length(MessageRow.content)).where(is_in_it, MessageRow.id > (paging.cursor or ""))
        totals = accumulate(tx.scalars(sizes.order_by(MessageRow.id).limit(paging.limit)).all())
        fitting = PageRequest(max(1, sum(total <= _PAGE_BYTES for total in totals)), paging.cursor)
        return fitting.fetch(tx, select(MessageRow).where(is_in_it), MessageRow.id, present)

    def delete(self, tx: Transaction, caller: Caller, conversation_id: str) -> None:
        tx.delete(_require(tx, caller, conversation_id))

    def latest_turns(self, tx: Transaction, caller: Caller, conversation_id: str, room: int) -> tuple[list[Turn], int]:
        """Those that fit in `room` bytes, oldest first, and how many there are in all."""
        is_in_it = MessageRow.conversation_id == _require(tx, caller, conversation_id).id
        sizes = select(MessageRow.request_id, func.sum(func.length(MessageRow.content))).where(is_in_it)
        turns = tx.execute(sizes.group_by(MessageRow.request_id).order_by(func.max(MessageRow.id).desc())).all()
        texts: dict[str, dict[str, str]] = {}
        for request_id, size in turns[:_MOST_TURNS]:
            room -= size  # what sealing adds is about what a message's framing takes
            if room < 0:
                break
            texts[request_id] = {}
        for row in tx.scalars(select(MessageRow).where(is_in_it, MessageRow.request_id.in_(texts))):
            texts[row.request_id][row.role] = self._open(tx, row, "content")
        return [Turn(pair["user"], pair["assistant"]) for pair in reversed(texts.values())], len(turns)

    def begin(self, tx: Transaction, caller: Caller, conversation_id: str) -> None:
        """For a turn that follows in the same transaction."""
        require_undeleted(tx)
        tx.add(ConversationRow(id=conversation_id, owner_id=caller.owner_id, last_message_id="", updated_at=now()))
        tx.flush()

    def add_turn(
        self,
        tx: Transaction,
        conversation_id: str,
        turn: Turn,
        *,
        model: str,
        request_id: str,
        orchestrator_id: str | None,
        is_complete: bool,
    ) -> None:
        conversation, moment = tx.require(ConversationRow, conversation_id, "conversation"), now()
        shared = {"conversation_id": conversation_id, "request_id": request_id, "created_at": moment}
        question = MessageRow(id=new_id(), role="user", is_complete=True, **shared)
        answer = MessageRow(id=new_id(), role="assistant", model=model, is_complete=is_complete, **shared)
        for row, text in ((question, turn.question), (answer, turn.answer)):
            row.content = self._keyring.seal(tx, row, "content", text.encode())
            tx.add(row)
        if conversation.title is None:
            title = " ".join(turn.question.split(maxsplit=_TITLE_LENGTH))[:_TITLE_LENGTH]
            conversation.title = self._keyring.seal(tx, conversation, "title", title.encode())
        conversation.last_message_id, conversation.updated_at = answer.id, moment
        conversation.orchestrator_id = orchestrator_id

    def _open(self, tx: Transaction, row: ConversationRow | MessageRow, column: str) -> str:
        return self._keyring.unseal(tx, row, column).decode()


def remove_old_messages(tx: Transaction, cutoff: datetime) -> bool:
    """A conversation that is still in use loses its old turns, and the title that quotes the first of them."""
    query = select(MessageRow.conversation_id, MessageRow.request_id).where(MessageRow.created_at < cutoff)
    old = tx.execute(query.limit(_REMOVED_AT_A_TIME)).all()
    if old:
        conversations, turns = {row.conversation_id for row in old}, {row.request_id for row in old}
        is_touched = ConversationRow.id.in_(conversations)
        tx.execute(
            delete(MessageRow).where(MessageRow.conversation_id.in_(conversations), MessageRow.request_id.in_(turns))
        )
        tx.execute(delete(ConversationRow).where(is_touched, ConversationRow.updated_at < cutoff))
        tx.execute(update(ConversationRow).where(is_touched).values(title=None))
    return bool(old)


def _require(tx: Transaction, caller: Caller, conversation_id: str) -> ConversationRow:
    row = tx.require(ConversationRow, conversation_id, "conversation")
    if row.owner_id != caller.owner_id:
        raise NotFoundError("There is no conversation with that id here.")
    return row
