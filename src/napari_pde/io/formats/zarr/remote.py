"""Read a store at a URL. A chunk counts as empty only if the server says that it does not exist."""

import asyncio
import time
from typing import Any

import fsspec
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest
from zarr.storage import FsspecStore

from napari_pde.io.errors import LibraryError
from napari_pde.io.paths import name_of

_RETRY_DELAYS = (0.2, 1.0)  # in seconds, before each further try
_TIMEOUT = 60  # in seconds
_METADATA_FILES = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
_FORBIDDEN, _NOT_FOUND, _TOO_MANY_REQUESTS, _SERVER_ERROR = 403, 404, 429, 500


class UrlStore(FsspecStore):
    def __init__(self, url: str) -> None:
        self.url, self.is_http = url, url.lower().startswith(("http:", "https:"))
        base, mark, query = url.partition("?")
        self.query = mark + query  # such as a token, which goes after each key
        try:
            self.files, root = fsspec.url_to_fs(base.rstrip("/"), **_http_options() if self.is_http else {})
        except (ImportError, ValueError) as error:
            advice = 'pip install "fsspec[http]"' if self.is_http else error
            raise LibraryError(
                f"{url.partition(':')[0]} URLs are not supported by the libraries installed: {advice}"
            ) from error
        super().__init__(AsyncFileSystemWrapper(self.files, asynchronous=True), read_only=True)
        self.root = root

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
                return self._fetch_once(f"{self.root}/{key}{self.query}", byte_range)
            except Exception as error:
                # On asking for a file's size, fsspec calls every failure "not found", and keeps the true one.
                cause = (
                    error.__cause__ if self.is_http and isinstance(error, FileNotFoundError) else None
                ) or error
                status = getattr(cause, "status", None)
                if isinstance(cause, FileNotFoundError | NotADirectoryError) or status == _NOT_FOUND:
                    return None
                if status == _FORBIDDEN and is_metadata:
                    return None  # An unlistable bucket answers so, and zarr asks for each kind in turn.
                if pause is None or (status and status < _SERVER_ERROR and status != _TOO_MANY_REQUESTS):
                    reason = f"the server answered {status}" if status else type(cause).__name__
                    detail = "" if status else f": {str(cause).replace(self.query or chr(0), '')[:120]}"
                    raise ConnectionError(
                        f"could not fetch {key} of {name_of(self.url)} ({reason}{detail}); check the address "
                        "and the connection, and try again"
                    ) from error
            time.sleep(pause)
        raise AssertionError("the last try returns or raises")

    def _fetch_once(self, address: str, byte_range: ByteRequest | None) -> bytes:
        if byte_range is None:
            if found := self.files.cat_file(address):
                return bytes(found)
            raise EOFError("the answer was empty")
        if isinstance(byte_range, RangeByteRequest):
            start, end = byte_range.start, byte_range.end
        elif not (end := self.files.size(address)):
            whole = self._fetch_once(address, None)  # The server will not say how long it is.
            return (
                whole[byte_range.offset :]
                if isinstance(byte_range, OffsetByteRequest)
                else whole[-byte_range.suffix :]
            )
        else:
            start = (
                byte_range.offset
                if isinstance(byte_range, OffsetByteRequest)
                else max(0, end - byte_range.suffix)
            )
        found = self.files.cat_file(address, start=start, end=end)
        if len(found) > end - start:
            found = found[start:end]  # A simple server sends the whole file, whatever was asked for.
        if len(found) != end - start:
            raise EOFError(f"{len(found)} bytes came of {end - start}")
        return bytes(found)


def _http_options() -> dict[str, Any]:
    import aiohttp

    return {"timeout": aiohttp.ClientTimeout(sock_connect=_TIMEOUT / 4, sock_read=_TIMEOUT)}
