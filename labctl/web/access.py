"""Who may read and who may command. Every request passes through here first."""

import asyncio
import ipaddress
import secrets
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MOST_BODY_BYTES = 256 * 1024
_MOST_QUERY_BYTES = 8192
_BODY_PATIENCE_S = 10.0
_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")
_ALWAYS_SENT = {
    # Plotly styles its drawings inline, and makes pictures through data and blob addresses.
    "content-security-policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "cross-origin-resource-policy": "same-origin",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-cache",
}


class _Refusal(Exception):
    def __init__(self, status: int, message: str) -> None:
        self.status, self.message = status, message


class Gate:
    """Commands need the token. So does reading, unless it is asked for and served on loopback.

    The token travels in a header and never in a cookie, so no other page can borrow it.
    """

    def __init__(self, app: ASGIApp, token: str, bound_to: str) -> None:
        self._app = app
        self._token = token.encode()
        self._on_loopback = _is_loopback(bound_to)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _ALWAYS_SENT.items():
                    headers.setdefault(name, value)
            await send(message)

        try:
            self._admit(scope)
            unread = [await _whole_body(scope, receive)]
        except _Refusal as refusal:
            challenge = {"www-authenticate": "Bearer"} if refusal.status == 401 else None
            answer = JSONResponse({"error": refusal.message}, refusal.status, challenge)
            await answer(scope, receive, send_guarded)
            return

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, replay, send_guarded)

    def _admit(self, scope: Scope) -> None:
        headers, path = Headers(scope=scope), scope["path"]
        reading = scope["method"] in ("GET", "HEAD")
        if len(scope["query_string"]) + len(path) > _MOST_QUERY_BYTES:
            raise _Refusal(414, "The address is too long.")
        if reading and (path == "/" or path.startswith("/static/")):
            return  # the page itself, which holds nothing of the lab
        if _from_another_page(headers):
            raise _Refusal(403, "Requests from other web pages are refused.")
        if not (self._has_token(headers) or (reading and self._is_local(headers))):
            raise _Refusal(
                401,
                "This needs the lab's token, which is in .labctl/token in the lab folder. "
                "Send it as `Authorization: Bearer TOKEN`.",
            )

    def _has_token(self, headers: Headers) -> bool:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        return scheme.lower() == "bearer" and secrets.compare_digest(
            given.strip().encode(), self._token
        )

    def _is_local(self, headers: Headers) -> bool:
        """A foreign Host on loopback is a proxy, or a page whose name was pointed at us."""
        try:
            name = urlsplit("//" + headers.get("host", "")).hostname or ""
        except ValueError:
            return False
        proxied = any(header in headers for header in _PROXY_HEADERS)
        return self._on_loopback and _is_loopback(name) and not proxied


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _from_another_page(headers: Headers) -> bool:
    """Browsers set these headers, and a page cannot change them."""
    if (origin := headers.get("origin")) is not None:
        ours = (headers.get("host"), headers.get("x-forwarded-host"))
        return origin.partition("://")[2] not in filter(None, ours)
    followed_link = headers.get("sec-fetch-dest") == "document"
    return headers.get("sec-fetch-site") in ("cross-site", "same-site") and not followed_link


async def _whole_body(scope: Scope, receive: Receive) -> Message:
    too_large = _Refusal(413, f"A request may hold at most {MOST_BODY_BYTES // 1024} kB.")
    declared = Headers(scope=scope).get("content-length", "")
    if declared.isdecimal() and float(declared) > MOST_BODY_BYTES:
        raise too_large
    body, more = bytearray(), True
    try:
        async with asyncio.timeout(_BODY_PATIENCE_S):
            while more:
                message = await receive()
                if message["type"] != "http.request":
                    raise _Refusal(400, "The request was cut short.")
                body += message.get("body", b"")
                more = message.get("more_body", False)
                if len(body) > MOST_BODY_BYTES:
                    raise too_large
    except TimeoutError:
        raise _Refusal(408, "The request took too long to arrive.") from None
    return {"type": "http.request", "body": bytes(body)}
