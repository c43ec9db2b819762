//! The servers that this program can be: one rmcp service without and with Keyward, the upstream and the relay.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use anyhow::{Result, bail};
use axum::Router;
use axum::serve::ListenerExt;
use keyward_server::{Access, Agent, Keyward};
use keyward_tests::{ADA, PASSWORD};
use rmcp::handler::server::router::tool::ToolRouter;
use rmcp::handler::server::wrapper::Parameters;
use rmcp::transport::streamable_http_server::session::local::LocalSessionManager;
use rmcp::transport::streamable_http_server::{StreamableHttpServerConfig, StreamableHttpService};
use rmcp::{ServerHandler, schemars, tool, tool_handler, tool_router};
use tokio::net::TcpListener;

use crate::relay::{self, Work};

pub struct Echo;

/// Built once. Building it for each request would slow both sides, and flatter the ratio.
static TOOLS: LazyLock<ToolRouter<Echo>> = LazyLock::new(Echo::tool_router);

#[derive(serde::Deserialize, schemars::JsonSchema)]
struct Message {
    message: String,
}

#[tool_router]
impl Echo {
    #[tool(description = "Send a message back unchanged")]
    fn echo(&self, Parameters(Message { message }): Parameters<Message>) -> String {
        message
    }
}

#[tool_handler(router = TOOLS, name = "echo")]
impl ServerHandler for Echo {}

fn unguarded() -> Router {
    let config = StreamableHttpServerConfig::default().with_json_response(true);
    let sessions = Arc::new(LocalSessionManager::default());
    Router::new().route_service("/mcp", StreamableHttpService::new(|| Ok(Echo), sessions, config))
}

async fn guarded(address: &str, data_dir: &str) -> Result<Router> {
    let agent = Agent::new("default").access(Access::Everyone).mcp(|| Echo).mcp_accepts_keys();
    let builder = Keyward::builder(format!("http://{address}")).data_dir(data_dir);
    Ok(builder.owner(ADA, PASSWORD).agent(agent).build().await?.router())
}

pub async fn serve(arguments: &[&str]) -> Result<()> {
    let [kind, address, behind] = *arguments else {
        bail!("serve takes KIND, ADDRESS, and a data directory or the relay's upstream")
    };
    let listener = TcpListener::bind(address).await?;
    let app = match kind {
        "unguarded" => unguarded(),
        "guarded" => guarded(address, behind).await?,
        "relay" => return relay::serve(listener, behind, Work::None).await,
        "relay-with-headers" => return relay::serve(listener, behind, Work::Headers).await,
        "upstream" => return crate::upstream::serve(listener).await,
        _ => bail!("there is no server {kind:?}"),
    };
    let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}
