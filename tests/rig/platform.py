"""The platform's own configuration on a running server, as its engineer sees it."""

from dataclasses import dataclass


@dataclass
class Platform:
    server: object
    provider_url: str

    def add(self, slug, provider, models, *, key=None, **fields):
        """Its key is `platform-{slug}`, so that the provider's log shows which connection a call went out on."""
        body = {"name": slug, "slug": slug, "provider": provider, "type": "official", "models": models}
        where = {"baseUrl": self.provider_url, "apiKey": key or f"platform-{slug}"}
        return self.server.api("POST", "/providers", body | where | fields)

    def model(self, name, *targets, **fields):
        return self.server.api("POST", "/api/admin/models", {"name": name, "targets": targets} | fields)

    def set(self, key, value, **fields):
        return self.server.api("POST", "/api/admin/settings", {"key": key, "value": value} | fields)

    def clear(self):
        api = self.server.api
        for model in api("GET", "/api/admin/models")["items"]:
            api("DELETE", f"/api/admin/models/{model['id']}")
        for setting in api("GET", "/api/admin/settings")["items"]:
            api("DELETE", f"/api/admin/settings/{setting['key']}")
        for provider in api("GET", "/providers/admin")["providers"]:
            api("DELETE", f"/providers/{provider['id']}")
