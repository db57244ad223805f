"""S3 as three libraries reach it: s3fs for files, Polars for scans, and deltalake for logs.

Each reads a different part of the AWS configuration, so it is read once here and handed to all of them.
"""

import errno
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import fsspec

from taubands.errors import InputError

# s3fs repeats what botocore has repeated: by default 50 tries, or twelve minutes if the server is silent.
_TRIES = 2
_SILENT_SECONDS = 30
_KEYS_PER_DELETE = 1000


@dataclass(frozen=True)
class Configuration:
    """What the environment and the AWS profile say. None leaves the choice to each library."""

    endpoint: str | None
    region: str | None
    ca_bundle: str | None


def configuration() -> Configuration:
    return _configuration(frozenset(item for item in os.environ.items() if item[0].startswith("AWS_")))


@lru_cache(maxsize=1)
def _configuration(variables: frozenset[tuple[str, str]]) -> Configuration:
    try:
        from botocore.configprovider import ConfiguredEndpointProvider
        from botocore.exceptions import BotoCoreError
        from botocore.session import get_session
    except ImportError:
        raise _no_extra() from None
    session = get_session()
    try:
        endpoint = ConfiguredEndpointProvider(
            session.full_config, session.get_scoped_config(), "s3"
        ).provide()
    except BotoCoreError as error:
        raise InputError(f"The AWS configuration cannot be used: {error}", "invalid_setting") from None
    return Configuration(
        endpoint=None if session.get_config_variable("ignore_configured_endpoint_urls") else endpoint,
        # botocore itself knows only AWS_DEFAULT_REGION.
        region=dict(variables).get("AWS_REGION") or session.get_config_variable("region"),
        ca_bundle=session.get_config_variable("ca_bundle"),
    )


def _no_extra() -> InputError:
    return InputError("S3 needs the `s3` extra: pip install s3fs boto3", "invalid_setting")


def filesystem() -> Any:
    given = configuration()
    try:
        s3 = fsspec.filesystem(
            "s3",
            use_listings_cache=False,  # Other processes write here too.
            endpoint_url=given.endpoint,
            client_kwargs={"region_name": given.region},
            config_kwargs={"retries": {"total_max_attempts": _TRIES, "mode": "standard"}},
        )
    except ImportError:
        raise _no_extra() from None
    s3.retries = _TRIES
    return s3


def _server_options() -> dict[str, str]:
    """Polars takes any other key, even `aws_allow_http`, for a credential, and then ignores profiles."""
    given = configuration()
    options = {"aws_region": given.region} if given.region else {}
    if given.endpoint:
        options["aws_endpoint_url"] = given.endpoint
        options["allow_http"] = str(given.endpoint.startswith("http:")).lower()
    return options


def polars_options() -> dict[str, Any]:
    """The `storage_options` of a scan. Polars takes its read timeout only from the environment."""
    os.environ.setdefault("POLARS_HTTP_READ_TIMEOUT_SECONDS", str(_SILENT_SECONDS))
    return {**_server_options(), "retry_timeout_ms": 1000 * _SILENT_SECONDS}


def delta_options() -> dict[str, str]:
    """With the credentials that s3fs has, so that `deltalake` looks for none of its own."""
    options = {"aws_region": "us-east-1"} | _server_options()
    from botocore.session import get_session

    if credentials := get_session().get_credentials():
        key, secret, token = credentials.get_frozen_credentials()[:3]
        options |= {"aws_access_key_id": key, "aws_secret_access_key": secret, "aws_session_token": token}
    return {name: value for name, value in options.items() if value}


def _bucket_and_key(url: str) -> tuple[str, str]:
    bucket, _, key = url.removeprefix("s3://").partition("/")
    return bucket, key


def create(url: str, content: bytes) -> None:
    """Raises FileExistsError if there is such an object. s3fs knows only Amazon's form of that refusal."""
    try:
        filesystem().pipe_file(url, content, mode="create")
    except OSError as error:
        reply = getattr(error.__cause__, "response", {})
        if reply.get("ResponseMetadata", {}).get("HTTPStatusCode") == 412:
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), url) from error
        raise


def objects_at(url: str) -> Iterator[str]:
    """The object at this URL and those below it. No character of the URL is a pattern."""
    bucket, key = _bucket_and_key(url)
    position: dict[str, str] = {}
    while True:
        page = filesystem().call_s3("list_objects_v2", Bucket=bucket, Prefix=key, **position)
        for item in page.get("Contents", ()):
            if f"{item['Key']}/".startswith(f"{key}/"):
                yield f"s3://{bucket}/{item['Key']}"
        if not page.get("IsTruncated"):
            return
        position = {"ContinuationToken": page["NextContinuationToken"]}


def delete(urls: Sequence[str]) -> None:
    """Delete objects of one bucket, and raise if any stays.

    S3 answers 200 and lists the keys that it refused. s3fs's `rm` drops that list.
    """
    refused = []
    for start in range(0, len(urls), _KEYS_PER_DELETE):
        places = [_bucket_and_key(url) for url in urls[start : start + _KEYS_PER_DELETE]]
        request = {"Objects": [{"Key": key} for _, key in places], "Quiet": True}
        reply = filesystem().call_s3("delete_objects", Bucket=places[0][0], Delete=request)
        refused += [error for error in reply.get("Errors", ()) if error.get("Code") != "NoSuchKey"]
    if refused:
        code = refused[0].get("Code")
        number = errno.EACCES if code == "AccessDenied" else errno.EIO
        raise OSError(number, f"S3 refused to delete {len(refused):,} of {len(urls):,} objects: {code}")
