"""Private. Applications import these names from `tollhouse` itself."""

from tollhouse.sdk.client import Client as Client
from tollhouse.sdk.embedding import embedded as embedded
from tollhouse.sdk.errors import AuthenticationError as AuthenticationError
from tollhouse.sdk.errors import BudgetExceededError as BudgetExceededError
from tollhouse.sdk.errors import ConflictError as ConflictError
from tollhouse.sdk.errors import InvalidRequestError as InvalidRequestError
from tollhouse.sdk.errors import NotFoundError as NotFoundError
from tollhouse.sdk.errors import PermissionDeniedError as PermissionDeniedError
from tollhouse.sdk.errors import RateLimitError as RateLimitError
from tollhouse.sdk.errors import TollhouseError as TollhouseError
from tollhouse.sdk.errors import UnavailableError as UnavailableError
from tollhouse.sdk.factory import LLMModelFactory as LLMModelFactory
from tollhouse.sdk.manager import LLMManager as LLMManager
from tollhouse.sdk.replies import Chunk as Chunk
from tollhouse.sdk.replies import Reply as Reply
from tollhouse.sdk.replies import ToolCall as ToolCall
from tollhouse.sdk.replies import Usage as Usage
