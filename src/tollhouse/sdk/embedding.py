"""A gateway inside this process."""

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tollhouse.sdk.client import Client


@contextmanager
def embedded(
    home: str | os.PathLike[str] | None = None, *, allowed_networks: Sequence[str] | None = None
) -> Iterator[Client]:
    """Serves on a loopback port, and gives an administrator's client in the organization `default`.

    Its data is in `home`, or in a temporary folder that is removed afterwards. Provider keys in the environment work,
    and the environment's database and Redis are left alone. Inside the block TOLLHOUSE_URL, TOLLHOUSE_API_KEY and
    TOLLHOUSE_ORG_ID lead here, so `LLMManager()` and `LLMModelFactory()` need no arguments.
    """
    from tempfile import TemporaryDirectory

    from tollhouse.server.embedded import serving

    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(prefix="tollhouse-")) if home is None else home
        url, api_key, org_id = stack.enter_context(serving(Path(folder), allowed_networks))
        stack.enter_context(_variables(TOLLHOUSE_URL=url, TOLLHOUSE_API_KEY=api_key, TOLLHOUSE_ORG_ID=org_id))
        yield stack.enter_context(Client(url, api_key, org_id=org_id))


@contextmanager
def _variables(**values: str) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            os.environ.pop(name, None)
        os.environ.update(before)
