import pytest


@pytest.fixture
def org(sqlite_server, monkeypatch):
    """An organization whose key is in the environment, as an application has it."""
    org = sqlite_server.new_org()
    monkeypatch.setenv("TOLLHOUSE_URL", sqlite_server.url)
    monkeypatch.setenv("TOLLHOUSE_API_KEY", org.key)
    monkeypatch.delenv("TOLLHOUSE_ORG_ID", raising=False)
    return org
