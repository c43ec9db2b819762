"""The official Python client, taking commands and giving answers as JSON lines."""

import json
import sys
from typing import Any

import anyio
from mcp import Client
from mcp.client.auth import OAuthClientProvider
from mcp.client.oauth import BrowserAuth, ClientCredentialsAuth, ServerSettings
from mcp.shared.auth import (
    AuthorizationCodeResult,
    OAuthClientInformationFull,
    OAuthClientMetadata,
    OAuthToken,
)

NAME = "Python client"


class Memory:
    """The storage that `OAuthClientProvider` leaves to its application."""

    tokens: OAuthToken | None = None
    client: OAuthClientInformationFull | None = None

    async def get_tokens(self) -> OAuthToken | None:
        return self.tokens

    async def set_tokens(self, tokens: OAuthToken) -> None:
        self.tokens = tokens

    async def get_client_info(self) -> OAuthClientInformationFull | None:
        return self.client

    async def set_client_info(self, client: OAuthClientInformationFull) -> None:
        self.client = client


def say(**message: str) -> None:
    print(json.dumps(message), flush=True)


async def command() -> dict[str, Any]:
    line = await anyio.to_thread.run_sync(sys.stdin.readline)
    return json.loads(line or "{}")


async def browse(url: str) -> None:
    say(browse=url)


async def redirected() -> AuthorizationCodeResult:
    return AuthorizationCodeResult(**await command())


async def main(
    url: str,
    protocol: str,
    port: int,
    document: str | None = None,
    machine: dict[str, str] | None = None,
    redirect: str | None = None,
) -> None:
    if machine:
        auth = ClientCredentialsAuth(url, scopes=[], **machine)
    elif redirect:
        metadata = OAuthClientMetadata(client_name=NAME, redirect_uris=[redirect])
        auth = OAuthClientProvider(
            url, metadata, Memory(), browse, redirected, document
        )
    elif document:
        # The document does not list the default path, which differs for each issuer.
        fixed = ServerSettings(
            redirect_uri=f"http://127.0.0.1:{port}/callback",
            allow_fixed_redirect_uri=True,
        )
        auth = BrowserAuth(
            NAME,
            open_url=browse,
            client_metadata_url=document,
            server_settings={url: fixed},
        )
    else:
        auth = BrowserAuth(NAME, open_url=browse)
    mode = "auto" if protocol == "2026-07-28" else "legacy"
    while "connect" in await command():
        async with Client(url, auth=auth, mode=mode) as client:
            say(answer=client.protocol_version)
            while "tool" in (call := await command()):
                result = await client.call_tool(call["tool"], call["args"])
                say(answer=result.content[0].text)
        say(answer="closed")


if __name__ == "__main__":
    anyio.run(lambda: main(**json.loads(sys.argv[1])))
