"""An a2a-sdk agent and a BeeOS-shaped API, with no authentication of their own."""

import json
import os

import uvicorn
from a2a.helpers import new_task_from_user_message, new_text_part
from a2a.server.agent_execution import AgentExecutor, RequestContext
from a2a.server.events import EventQueue
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from a2a.types import AgentCapabilities, AgentCard, AgentInterface, AgentSkill
from beeos_sdk import AgentCapabilitiesDTO
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

PORT = int(os.environ["PORT"])
CARD = AgentCard(
    name="Parrot",
    description="Repeats a message, and the headers that came with it.",
    version="1.0.0",
    icon_url=f"http://localhost:{PORT}/icon.png",
    supported_interfaces=[
        AgentInterface(
            url=f"http://localhost:{PORT}/{path}", protocol_binding=binding, protocol_version="1.0"
        )
        for path, binding in [("rest", "HTTP+JSON"), ("rpc", "JSONRPC")]
    ],
    capabilities=AgentCapabilities(streaming=True),
    default_input_modes=["text/plain"],
    default_output_modes=["text/plain"],
    skills=[AgentSkill(id="repeat", name="Repeat", description="Repeats.", tags=["test"])],
)


class Parrot(AgentExecutor):
    async def execute(self, context: RequestContext, event_queue: EventQueue) -> None:
        task = new_task_from_user_message(context.message)
        await event_queue.enqueue_event(task)
        updater = TaskUpdater(event_queue, task.id, task.context_id)
        await updater.start_work()
        heard = {"text": context.get_user_input(), "headers": context.call_context.state["headers"]}
        await updater.add_artifact([new_text_part(json.dumps(heard))])
        await updater.complete()

    async def cancel(self, context: RequestContext, event_queue: EventQueue) -> None:
        await TaskUpdater(event_queue, context.task_id, context.context_id).cancel()


async def list_agents(request: Request) -> JSONResponse:
    """Lists one agent, whose description is the request as it arrived."""
    heard = {"query": dict(request.query_params), "headers": dict(request.headers)}
    agent = {
        "id": "parrot",
        "instanceId": "one",
        "name": "Parrot",
        "description": json.dumps(heard),
        "status": "online",
        "mcpEnabled": False,
        "visibility": "private",
        "capabilities": {
            field.alias or name: False for name, field in AgentCapabilitiesDTO.model_fields.items()
        },
        "conversationTransport": "acp",
    }
    return JSONResponse({"success": True, "data": [agent], "total": 1})


if __name__ == "__main__":
    handler = DefaultRequestHandler(Parrot(), InMemoryTaskStore(), CARD)
    routes = [
        *create_agent_card_routes(CARD),
        # Keyward is given /rpc, so Starlette answers its first request with a redirect.
        *create_jsonrpc_routes(handler, "/rpc/"),
        Route("/api/v1/agents", list_agents),
    ]
    certificate = os.environ.get("CERTIFICATE")
    uvicorn.run(Starlette(routes=routes), host="127.0.0.1", port=PORT, ssl_certfile=certificate)
