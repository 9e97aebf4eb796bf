"""The console's own files, which are the package's data."""

from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable

from fastapi import APIRouter, HTTPException, Response

router = APIRouter(include_in_schema=False)

# Not `mimetypes`, whose answer for a script depends on the machine.
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@router.get("/")
async def page() -> Response:
    return await file("index.html")


@router.get("/console/{path:path}")
async def file(path: str) -> Response:
    if path not in _files():
        raise HTTPException(404, "the console has no such file")
    return Response(_files()[path].read_bytes(), 200, _HEADERS, _TYPES[path.rpartition(".")[2]])


@cache
def _files() -> dict[str, Traversable]:
    return dict(_within(files("feederscope.services").joinpath("console"), ""))


def _within(folder: Traversable, prefix: str) -> Iterator[tuple[str, Traversable]]:
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _within(entry, f"{prefix}{entry.name}/")
        elif entry.name.rpartition(".")[2] in _TYPES:
            yield prefix + entry.name, entry
