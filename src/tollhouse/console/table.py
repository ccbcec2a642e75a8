"""The table of pages. A page cannot enter it without naming the permission that it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Final, TypeVar

from tollhouse.tenancy.guard import Requirement

ORG: Final = "/orgs/{org_id}"
PLATFORM: Final = "/platform"
FORM_BYTES: Final = 4 * 1024 * 1024

Handler = TypeVar("Handler", bound=Callable[..., Any])  # takes a Visit and gives a Response, perhaps awaited


@dataclass(frozen=True, slots=True)
class Page:
    method: str
    path: str
    requirement: Requirement
    handle: Callable[..., Any]
    most_bytes: int = 0
    is_model_call: bool = False  # the pipeline counts it against the tier, so the guard must not
    takes_file: bool = False  # it then has the bounds of the API's uploads, in place of `most_bytes`


PAGES: Final[dict[tuple[str, str], Page]] = {}


def get(path: str, permission: str, *, feature: str | None = None) -> Callable[[Handler], Handler]:
    return _declaring("GET", path, Requirement(permission, feature))


def post(
    path: str, permission: str, *, most_bytes: int = FORM_BYTES, is_model_call: bool = False, takes_file: bool = False
) -> Callable[[Handler], Handler]:
    return _declaring("POST", path, Requirement(permission, None), most_bytes, is_model_call, takes_file)


def _declaring(method: str, path: str, requirement: Requirement, *options: Any) -> Callable[[Handler], Handler]:
    def declare(handle: Handler) -> Handler:
        PAGES[method, path] = Page(method, path, requirement, handle, *options)
        return handle

    return declare
