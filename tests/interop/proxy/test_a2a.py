"""An a2a-sdk client reaches an a2a-sdk agent through Keyward."""

import json
import os
import unittest

import httpx
from a2a.client import (
    A2AClientError,
    AuthInterceptor,
    ClientConfig,
    CredentialService,
    create_client,
)
from a2a.helpers import new_text_message
from a2a.types import Role, SendMessageRequest, TaskState

STACK = json.loads(os.environ["STACK"])
AGENT = f"{STACK['a2a']}/parrot"


class Key(CredentialService):
    """Offers a key for one scheme, so the client learns from the card how to send it."""

    def __init__(self, scheme, key):
        self.keys = {scheme: key}

    async def get_credentials(self, security_scheme_name, context):
        return self.keys.get(security_scheme_name)


async def send(key, *, scheme="agentKey", streaming=False):
    async with httpx.AsyncClient(trust_env=False, timeout=60) as http:
        config = ClientConfig(streaming=streaming, httpx_client=http)
        client = await create_client(AGENT, config, [AuthInterceptor(Key(scheme, key))])
        request = SendMessageRequest(message=new_text_message("héllo", role=Role.ROLE_USER))
        return [event async for event in client.send_message(request)]


class A2A(unittest.IsolatedAsyncioTestCase):
    async def test_an_agent_key_gets_in_by_either_scheme_and_never_reaches_the_agent(self):
        self.assertTrue(STACK["agent_key"].startswith("bak_"))
        for scheme in ["agentKey", "agentKeyHeader"]:
            [event] = await send(STACK["agent_key"], scheme=scheme)
            heard = event.task.artifacts[0].parts[0].text
            self.assertEqual(json.loads(heard)["text"], "héllo")
            self.assertIn("x-keyward-assertion", json.loads(heard)["headers"])
            self.assertNotIn(STACK["agent_key"], heard)

    async def test_no_event_of_a_stream_is_lost(self):
        events = await send(STACK["agent_key"], streaming=True)
        kinds = [event.WhichOneof("payload") for event in events]
        self.assertEqual(kinds, ["task", "status_update", "artifact_update", "status_update"])
        self.assertEqual(events[-1].status_update.status.state, TaskState.TASK_STATE_COMPLETED)

    async def test_no_other_credential_gets_in(self):
        for key in [None, STACK["user_key"], STACK["other_agent_key"]]:
            with self.assertRaisesRegex(A2AClientError, "401"):
                await send(key)

    def test_the_public_card_does_not_lead_to_the_agent_itself(self):
        card = httpx.get(f"{AGENT}/.well-known/agent-card.json", trust_env=False)
        self.assertEqual([i["url"] for i in card.json()["supportedInterfaces"]], [AGENT])
        self.assertNotIn(f":{httpx.URL(STACK['upstream']).port}", card.text)

    def test_an_https_agent_is_reached_only_under_its_certified_name(self):
        for agent, status in [("certified", 200), ("misnamed", 502)]:
            url = f"{STACK['a2a']}/{agent}/.well-known/agent-card.json"
            self.assertEqual(httpx.get(url, trust_env=False).status_code, status)
