"""BeeOS's own Python client, pointed at Keyward's API surface."""

import json
import os
import unittest

from beeos import BeeOS
from beeos_sdk import AgentsApi, ApiException, ErrorResponse

STACK = json.loads(os.environ["STACK"])


def client(key):
    return BeeOS(api_key=key, base_url=STACK["api"])


class Api(unittest.TestCase):
    def refusal(self, call):
        with self.assertRaises(ApiException) as raised:
            call()
        envelope = ErrorResponse.from_json(raised.exception.body)
        self.assertIs(envelope.success, False)
        return raised.exception.status, envelope.error.type, envelope.error.code

    def test_a_user_key_lists_agents_and_never_reaches_the_upstream(self):
        self.assertTrue(STACK["user_key"].startswith("oag_"))
        [agent] = client(STACK["user_key"]).agents.list(limit=5).data
        heard = json.loads(agent.description)
        self.assertEqual(heard["query"], {"limit": "5"})
        self.assertEqual(heard["headers"]["x-keyward-email"], "ada@example.com")
        self.assertNotIn(STACK["user_key"], agent.description)

    def test_an_unknown_key_gets_an_envelope_that_the_client_reads(self):
        refusal = self.refusal(client("oag_" + "0" * 64).agents.list)
        self.assertEqual(refusal, (401, "authentication_error", "invalid_token"))

    def test_an_agent_key_does_not_work_here(self):
        refusal = self.refusal(client(STACK["agent_key"]).agents.list)
        self.assertEqual(refusal, (401, "authentication_error", "unauthorized"))

    def test_an_undeclared_agent_is_not_forwarded(self):
        agents = AgentsApi(client(STACK["user_key"]).api_client)
        refusal = self.refusal(lambda: agents.get_agent("nobody"))
        self.assertEqual(refusal, (404, "not_found_error", "agent_not_found"))
