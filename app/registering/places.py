"""Where a name may register files, and what lies there."""

import os
from collections.abc import Iterator
from urllib.parse import unquote

from taubands.errors import InputError
from taubands.service.store.files import is_remote
from taubands.service.store.store import Store


def _canonical(path: str) -> str | None:
    """The one spelling of a path, with local links followed; None if it has none."""
    if any(character < " " for character in path):
        return None
    if is_remote(path):
        steps = path.removeprefix("s3://").removesuffix("/").split("/")
        # s3fs reads `?` as the start of a version. Escapes are literal, but a gateway may decode them.
        plain = not {"", ".", ".."} & set(steps) and not {"?", "\\"} & set(path)
        plain = plain and ".." not in unquote(path).split("/")
        return "s3://" + "/".join(steps) if plain else None
    local = path.removeprefix("file://")
    return os.path.realpath(local) if os.path.isabs(local) else None


def _is_under(path: str, prefix: str) -> bool:
    return f"{path}/".startswith(prefix.rstrip("/") + "/")


class Places:
    def __init__(self, store: Store, owner: str) -> None:
        allowed = (_canonical(prefix) for name, prefix in store.settings.register_prefixes if name == owner)
        self._prefixes = [prefix for prefix in allowed if prefix]
        # The service's own files hold every name's data, whatever prefix covers them.
        self._private = [store.files.root, str(store.settings.data_dir)]

    def _allows(self, url: str) -> bool:
        inside = any(_is_under(url, prefix) for prefix in self._prefixes)
        return inside and not any(_is_under(url, root) for root in self._private)

    def admit(self, path: str) -> str:
        url = _canonical(path)
        if url is None or not self._allows(url):
            places = f"only under {', '.join(self._prefixes)}" if self._prefixes else "nowhere"
            message = f"This key may register files {places} (TAUBANDS_REGISTER_PREFIXES)."
            raise InputError(message, "path_not_allowed")
        return url

    def above(self, url: str) -> Iterator[str]:
        """The allowed folders that hold this one, nearest first."""
        while (url := url.rpartition("/")[0]) and self._allows(url):
            yield url
