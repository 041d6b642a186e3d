"""The HTTP session of a download: it never waits for ever, and it guards the user's token."""

import os
import re
from typing import Any
from urllib.parse import urlsplit

import requests

from rvdask.errors import RvdaskError

TIMEOUT_SECONDS = 120


class ArchiveSession(requests.Session):
    """Sends the token in `token_variable`, if it is set, to the host of `url` and to no other."""

    def __init__(self, url: str, token_variable: str | None) -> None:
        super().__init__()
        self._service = urlsplit(url)
        self._token = os.environ.get(token_variable or "", "").strip().removeprefix("Token ")
        if not self._token:
            return
        if not re.fullmatch(r"[!-~]+", self._token):
            raise RvdaskError(
                f"{token_variable} holds spaces or unusual characters. Set it to the token alone."
            )
        on_this_machine = self._service.hostname in ("localhost", "127.0.0.1", "::1")
        if self._service.scheme != "https" and not on_this_machine:
            raise RvdaskError(
                f"{url} is not encrypted, so the token would travel in the open. "
                f"Use https, or unset {token_variable}."
            )
        self.auth = self._sign

    def request(self, *arguments: Any, **options: Any) -> requests.Response:
        # pyvo sets no time limit on most of its requests.
        return super().request(*arguments, **{**options, "timeout": TIMEOUT_SECONDS})

    def without_token(self, text: str) -> str:
        """A server's message, which may quote the request, made fit to print."""
        return text.replace(self._token, "(token)") if self._token else text

    def _sign(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        # A job may name a result on another host. requests unsigns such redirects by itself.
        if urlsplit(request.url or "")[:2] == self._service[:2]:
            request.headers["Authorization"] = f"Token {self._token}"
        return request
