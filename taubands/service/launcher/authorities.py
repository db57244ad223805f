"""One private certificate authority for every library that reaches S3.

s3fs reads only AWS_CA_BUNDLE or a profile's `ca_bundle`, and Polars and deltalake only SSL_CERT_FILE.
"""

import hashlib
import os
import secrets
from pathlib import Path

import certifi

from taubands.errors import InputError
from taubands.service.store import s3


def share_authorities(data_dir: Path) -> None:
    """Sets variables, which the API and the workers inherit."""
    named = {"AWS_CA_BUNDLE": s3.configuration().ca_bundle, "SSL_CERT_FILE": os.getenv("SSL_CERT_FILE")}
    if len({path or None for path in named.values()}) == 1:
        return
    # Either variable replaces the public authorities, which the other libraries trusted so far.
    bundles = [Path(certifi.where()).read_bytes()]
    bundles += [_read(variable, path) for variable, path in named.items() if path]
    content = b"\n".join(bundles)
    # Processes with other settings may share the data folder.
    target = data_dir / "authorities" / f"{hashlib.sha256(content).hexdigest()[:16]}.pem"
    target.parent.mkdir(exist_ok=True)
    partial = target.with_suffix(f".{secrets.token_hex(4)}")
    partial.write_bytes(content)
    partial.replace(target)
    os.environ["SSL_CERT_FILE"] = str(target)
    if not named["AWS_CA_BUNDLE"]:
        os.environ["AWS_CA_BUNDLE"] = str(target)


def _read(variable: str, path: str) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"{variable}: cannot read {path}: {error.strerror}.", "invalid_setting") from None
