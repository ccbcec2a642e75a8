"""Signature Version 4, by AWS's own library. It is imported on first use, so other deployments never load it."""

from collections.abc import Mapping
from datetime import UTC, datetime
from hashlib import sha256

from yarl import URL


def sign(method: str, url: URL, body: bytes, region: str, credentials: Mapping[str, str]) -> dict[str, str]:
    """The headers to add. The host, the time, the path and the body are signed."""
    from awscrt import auth, http

    config = auth.AwsSigningConfig(
        credentials_provider=auth.AwsCredentialsProvider.new_static(
            credentials["aws_access_key_id"], credentials["aws_secret_access_key"], credentials.get("aws_session_token")
        ),
        region=region,
        service="bedrock",
        date=datetime.now(UTC),
        signed_body_value=sha256(body).hexdigest(),
    )
    request = http.HttpRequest(method, url.raw_path_qs, http.HttpHeaders([("host", url.host_port_subcomponent or "")]))
    # With static credentials the signing is done by the time that the future is returned.
    return {name.lower(): value for name, value in auth.aws_sign_request(request, config).result().headers}
