"""Starts the upstreams and Keyward on loopback, then runs a command against them.

Each surface has a port of its own. The command finds the addresses and keys in the JSON object
in the variable STACK.
"""

import json
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import httpx
import trustme

HERE = Path(__file__).resolve().parent
EVERYTHING = str(HERE / "node_modules/@modelcontextprotocol/server-everything/dist/index.js")
SURFACES = ["gateway", "api", "a2a", "mcp"]
OWNER = "ada@example.com"


def free_ports(names: list[str]) -> dict[str, int]:
    with ExitStack() as held:
        sockets = {
            name: held.enter_context(socket.create_server(("127.0.0.1", 0))) for name in names
        }
        return {name: bound.getsockname()[1] for name, bound in sockets.items()}


@contextmanager
def serving(command: list[str], port: int, log: Path, **env: str) -> Iterator[None]:
    """Runs a server with nothing of our environment but PATH, and waits for its port."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            command, env={"PATH": os.environ["PATH"], **env}, stdout=output, stderr=output
        )
    try:
        deadline = time.monotonic() + 60
        while True:
            try:
                socket.create_connection(("127.0.0.1", port)).close()
                break
            except ConnectionRefusedError:
                if process.poll() is not None or time.monotonic() > deadline:
                    sys.exit(f"{command} did not start:\n{log.read_text()}")
                time.sleep(0.1)
        yield
    finally:
        process.terminate()
        process.wait()


def configuration(ports: dict[str, int], urls: dict[str, str]) -> str:
    surfaces = "".join(
        f'[surfaces.{name}]\nlisten = "127.0.0.1:{ports[name]}"\nurl = "{urls[name]}"\n'
        for name in SURFACES[1:]
    )
    return f"""
listen = "127.0.0.1:{ports["gateway"]}"
data_dir = "data"
{surfaces}
[api]
upstream = "{urls["upstream"]}"

[[agents]]
id = "stdio"
mcp_command = {json.dumps(["node", EVERYTHING, "stdio"])}
mcp_accepts_keys = true

[[agents]]
id = "http"
mcp = "{urls["everything"]}/mcp"
mcp_accepts_keys = true

[[agents]]
id = "parrot"
a2a = "{urls["upstream"]}/rpc"

[[agents]]
id = "certified"
a2a = "https://127.0.0.1:{ports["tls"]}/rpc"

[[agents]]
id = "misnamed"
a2a = "https://localhost:{ports["tls"]}/rpc"
"""


def mint_keys(gateway: str, password: str) -> dict[str, str]:
    with httpx.Client(base_url=f"{gateway}/api/v1", trust_env=False, timeout=60) as client:
        login = client.post("/auth/login", json={"email": OWNER, "password": password})
        client.headers["Authorization"] = (
            f"Bearer {login.raise_for_status().json()['access_token']}"
        )
        routes = {
            "user_key": "/api-keys",
            "agent_key": "/agents/parrot/keys",
            "other_agent_key": "/agents/http/keys",
        }
        return {
            name: client.post(route, json={"name": name}).raise_for_status().json()["key"]
            for name, route in routes.items()
        }


def main(command: list[str]) -> int:
    ports = free_ports([*SURFACES, "everything", "upstream", "tls"])
    urls = {name: f"http://127.0.0.1:{port}" for name, port in ports.items()}
    password = secrets.token_urlsafe()
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        log, config = directory / "servers.log", directory / "keyward.toml"
        config.write_text(configuration(ports, urls))
        authority, roots, certificate = trustme.CA(), directory / "ca.pem", directory / "tls.pem"
        authority.cert_pem.write_to_path(roots)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(certificate)

        def start(name: str, *command: str, **env: str) -> None:
            stack.enter_context(
                serving(list(command), ports[name], log, PORT=str(ports[name]), **env)
            )

        start(
            "everything",
            "node",
            "--import",
            str(HERE / "loopback.mjs"),
            EVERYTHING,
            "streamableHttp",
        )
        start("upstream", sys.executable, str(HERE / "upstream.py"))
        start("tls", sys.executable, str(HERE / "upstream.py"), CERTIFICATE=str(certificate))
        settings = {
            "KEYWARD_OWNER_EMAIL": OWNER,
            "KEYWARD_OWNER_PASSWORD": password,
            "SSL_CERT_FILE": str(roots),
        }
        start("gateway", os.environ["KEYWARD_BIN"], "serve", "--config", str(config), **settings)

        facts = {**urls, **mint_keys(urls["gateway"], password), "everything_script": EVERYTHING}
        env = {"PATH": os.environ["PATH"], "STACK": json.dumps(facts)}
        status = subprocess.run(command, env=env, check=False, timeout=300).returncode
        if status != 0:
            print(log.read_text()[-20_000:], file=sys.stderr)
        return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
