"""Connections as the API takes and shows them: an organization's in snake_case, the platform's in camelCase."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field
from pydantic.alias_generators import to_camel

from tollhouse.catalog import setting_values
from tollhouse.providers.kinds import KINDS, kind_named
from tollhouse.web.schemas import Flag, Input, Name, Output, Slug, Trimmed

CAMEL_CASE = ConfigDict(alias_generator=to_camel, validate_by_name=True)


def _model_names(value: object) -> list[str]:
    return [setting_values.name(word) for word in setting_values.words([] if value is None else value)]


Provider = Annotated[str, Field(examples=list(KINDS)), Trimmed, AfterValidator(lambda name: kind_named(name).name)]
Key = Annotated[str, Field(max_length=8192, json_schema_extra={"writeOnly": True})]
Credentials = Annotated[dict[str, Any], Field(json_schema_extra={"writeOnly": True})]
Url = Annotated[str, Field(max_length=2048)]
Models = Annotated[list[str], Field(max_length=1000), BeforeValidator(_model_names)]
Region = Annotated[str, Trimmed, AfterValidator(lambda text: setting_values.region(text) if text else None)]
Environment = Annotated[Name, AfterValidator(str.lower)]
Origin = Annotated[Literal["official", "custom"], BeforeValidator(lambda text: str(text).strip().lower())]


class EndpointFields(Input):
    """What says where a provider is. A test may give these to try something that is not saved."""

    provider: Provider | None = None
    base_url: Url | None = None
    api_key: Annotated[Key | None, Field(description="Left out or empty, the saved key is kept")] = None
    credentials: Credentials | None = None
    additional_config: dict[str, Any] | None = None


class ConnectionChange(EndpointFields):
    name: Name | None = None
    slug: Slug | None = None
    models: Models = Field(default_factory=list)
    region: Region | None = None
    is_enabled: Flag | None = None


class NewConnection(ConnectionChange):
    name: Name
    provider: Provider


class Connection(Output):
    id: str
    org_id: str
    name: str
    slug: str
    provider: str
    base_url: str | None
    additional_config: dict[str, Any]
    models: list[str]
    region: str | None
    is_enabled: bool
    is_deleted: bool
    created_at: datetime


class ProviderChange(ConnectionChange):
    model_config = CAMEL_CASE

    models: Annotated[Models, Field(min_length=1)] = Field(default_factory=list)
    type: Origin | None = None
    is_default: Flag | None = None
    environment: Environment | None = None


class NewProvider(ProviderChange):
    name: Name
    models: Annotated[Models, Field(min_length=1)]


class OfferedProvider(Output):
    model_config = CAMEL_CASE

    id: str
    name: str
    slug: str
    models: list[str]
    is_default: bool
    is_enabled: bool


class PlatformProvider(OfferedProvider):
    type: Literal["official", "custom"]
    provider: str
    base_url: str | None
    api_key: Annotated[str, Field(description="Masked")]
    environment: str | None
    region: str | None
    additional_config: dict[str, Any]
    created_at: datetime


class OfferedModel(Output):
    model_config = CAMEL_CASE

    id: str
    model: str
    provider: str
    provider_slug: str
    provider_id: str
    is_default: bool
