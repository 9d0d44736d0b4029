"""Read a store at a URL. A chunk counts as empty only if the server says that it does not exist."""

import asyncio
import string
import time
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from typing import Any
from urllib.parse import quote

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.storage import FsspecStore

from napari_pde.io.errors import LibraryError
from napari_pde.io.paths import name_of

_RETRY_DELAYS = (0.2, 1.0)  # in seconds, before each further try
_LONGEST_WAIT = 60  # in seconds, of those that a server asks for
_TIMEOUT = 60  # in seconds
_METADATA_FILES = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
_FORBIDDEN, _NOT_FOUND, _SERVER_ERROR = 403, 404, 500
_TRANSIENT = (408, 429)  # a timeout and too many requests


class UrlStore(FsspecStore):
    def __init__(self, url: str) -> None:
        self.url, self.is_http = url, url.lower().startswith(("http:", "https:"))
        base, mark, query = url.partition("?")
        self.query = mark + query  # such as a token, which goes after each key
        try:
            options = _http_options() if self.is_http else {}
            self.files, self.root = fsspec.url_to_fs(base.rstrip("/"), **options)
        except (ImportError, ValueError) as error:
            advice = 'pip install "fsspec[http]"' if self.is_http else error
            raise LibraryError(
                f"{url.partition(':')[0]} URLs are not supported by the libraries installed: {advice}"
            ) from error
        super().__init__(AsyncFileSystemWrapper(self.files, asynchronous=True), read_only=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.url,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UrlStore) and self.url == other.url

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        found = await asyncio.to_thread(self.fetch, key, byte_range)
        return None if found is None else prototype.buffer.from_bytes(found)

    def fetch(self, key: str, byte_range: ByteRequest | None = None) -> bytes | None:
        is_metadata = key.endswith(_METADATA_FILES)
        for pause in (*_RETRY_DELAYS, None):
            try:
                return self._fetch_once(self._address(key), byte_range)
            except Exception as error:
                # On asking for a file's size, fsspec calls every failure "not found", and keeps the true one.
                is_wrapped = self.is_http and isinstance(error, FileNotFoundError)
                cause = error.__cause__ if is_wrapped and error.__cause__ else error
                status = getattr(cause, "status", None)
                if isinstance(cause, FileNotFoundError | NotADirectoryError) or status == _NOT_FOUND:
                    return None
                if status == _FORBIDDEN and is_metadata:
                    return None  # An unlistable bucket answers so, and zarr asks for each kind in turn.
                asked = _retry_after(getattr(cause, "headers", None) or {})
                is_lasting = status and status < _SERVER_ERROR and status not in _TRANSIENT
                if pause is None or is_lasting or asked > _LONGEST_WAIT:
                    reason = f"the server answered {status}" if status else type(cause).__name__
                    detail = "" if status else f": {str(cause).replace(self.query or chr(0), '')[:120]}"
                    detail += f" and asks for a wait of {asked:.0f} s" if asked else ""
                    raise ConnectionError(
                        f"could not fetch {key} of {name_of(self.url)} ({reason}{detail}); check the address "
                        "and the connection, and try again"
                    ) from error
            time.sleep(max(pause, asked))
        raise AssertionError("the last try returns or raises")

    def _address(self, key: str) -> str:
        if not self.is_http:
            return f"{self.root}/{key}{self.query}"
        from yarl import URL

        # A signed query must keep its own escapes, so only what no URL may hold is escaped.
        return f"{URL(self.root)}/{quote(key)}{quote(self.query, safe=string.punctuation)}"

    def _fetch_once(self, address: str, byte_range: ByteRequest | None) -> bytes:
        if byte_range is None:
            if found := self.files.cat_file(address):
                return bytes(found)
            raise EOFError("the answer was empty")
        if isinstance(byte_range, RangeByteRequest):
            start, end = byte_range.start, byte_range.end
        else:
            start = byte_range.offset if isinstance(byte_range, OffsetByteRequest) else -byte_range.suffix
            if not (end := self.files.size(address)):  # The server will not say how long it is.
                return self._fetch_once(address, None)[start:]
            start = max(0, end + start) if start < 0 else start
        found = self.files.cat_file(address, start=start, end=end)
        if len(found) > end - start:
            found = found[start:end]  # A simple server sends the whole file, whatever was asked for.
        if len(found) != end - start:
            raise EOFError(f"{len(found)} bytes came of {end - start}")
        return bytes(found)


def _retry_after(headers: Any) -> float:
    """Return the seconds that a server asks us to wait. A date is compared with its own clock."""
    asked = headers.get("Retry-After", "")
    with suppress(ValueError, OverflowError):
        if until := parsedate_tz(asked):
            now = parsedate_tz(headers.get("Date", ""))
            return max(0, mktime_tz(until) - (mktime_tz(now) if now else time.time()))
        return max(0, float(asked))
    return 0


def _http_options() -> dict[str, Any]:
    import aiohttp

    timeout = aiohttp.ClientTimeout(sock_connect=_TIMEOUT / 4, sock_read=_TIMEOUT)
    return {"timeout": timeout, "encoded": True, "client_kwargs": {"requote_redirect_url": False}}
