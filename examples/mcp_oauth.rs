//! An MCP connection: discovery, registration, consent with PKCE, and a tool call.
//!
//! `cargo run --example mcp_oauth`

mod support;

use anyhow::Result;
use keyward_sdk::mcp::rmcp::model::CallToolRequestParams;
use keyward_sdk::{Client, Profile, Surface};
use support::Demo;

#[tokio::main]
async fn main() -> Result<()> {
    let demo = Demo::start().await?;

    let client = Client::builder(Profile::keyward(&demo.url)).build()?;
    let server = client
        .mcp(&demo.agent)
        .client_name("Keyward example")
        .browser(demo.browser()) // Leave this out to open the system's browser.
        .build()?;

    // This is an ordinary rmcp client, whose token looks after itself.
    let connection = server.connect().await?;
    for tool in connection.list_all_tools().await? {
        println!("MCP: there is a tool {:?}", tool.name);
    }
    let result = connection.call_tool(CallToolRequestParams::new("whoami")).await?;
    println!("MCP: whoami gives {}", serde_json::to_string(&result.content)?);

    // The token is for this one MCP server.
    demo.show_refused(server.token().await?.expose(), Surface::Api).await?;

    connection.cancel().await?;
    Ok(server.logout().await?)
}
