"""Which web pages may use the server: its own, and those that the user names."""

from collections.abc import Sequence
from ipaddress import ip_address
from typing import Any
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.middleware.cors import CORSMiddleware
from starlette.responses import JSONResponse


class SameOrigin:
    """Refuses the requests of other pages outright.

    CORS alone would only hide the reply from such a page, and still let its request take effect.

    Args:
        app: The ASGI application to protect.
        origins: The other origins that may use it. ``*`` allows all.
        loopback: It listens on this machine only, and so answers to no other machine's name.
    """

    def __init__(self, app: Any, *, origins: Sequence[str], loopback: bool) -> None:
        self.app = CORSMiddleware(
            app,
            allow_origins=origins,
            allow_methods=["*"],
            allow_headers=["*"],
            allow_credentials=True,
        )
        self.origins = origins
        self.loopback = loopback

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] == "http" and not self._allows(Headers(scope=scope)):
            detail = "pages of other origins are refused. Name yours with --allow-origin."
            refusal = JSONResponse({"detail": detail}, status_code=403)
            await refusal(scope, receive, send)
        else:
            await self.app(scope, receive, send)

    def _allows(self, headers: Headers) -> bool:
        host = headers.get("host", "").lower()
        origin = headers.get("origin")
        if "*" in self.origins or origin in self.origins:
            return True
        # A page can point its own name at 127.0.0.1, and is then of the server's origin.
        allowed_hosts = [urlsplit(allowed).netloc for allowed in self.origins]
        if self.loopback and host not in allowed_hosts and not _cannot_be_repointed(host):
            return False
        if origin is not None:
            return origin.lower() in (f"http://{host}", f"https://{host}")
        # Browsers send no origin for what a page embeds, such as an image, but they do send these.
        is_embedded = headers.get("sec-fetch-dest", "document") != "document"
        from_other_origin = headers.get("sec-fetch-site") in ("cross-site", "same-site")
        return not (is_embedded and from_other_origin)


def _cannot_be_repointed(host: str) -> bool:
    """Say whether a Host header names ``localhost`` or an address, which DNS cannot change."""
    try:
        name = urlsplit(f"//{host}").hostname or "localhost"
        if name != "localhost":
            ip_address(name)
    except ValueError:
        return False
    return True
