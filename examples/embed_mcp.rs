//! A protected rmcp server: sign-in, consent, discovery and storage included.
//!
//! Run it, open the link that it prints, and give an MCP client `http://127.0.0.1:9080/mcp`.

use keyward_server::{Keyward, Principal};
use rmcp::{tool, tool_router};

struct Notes;

#[tool_router(server_handler)]
impl Notes {
    #[tool(description = "List your notes")]
    fn list_notes(&self, caller: Principal) -> String {
        format!("{} has no notes yet", caller.email().unwrap_or(caller.subject()))
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let address = std::env::var("LISTEN").unwrap_or("127.0.0.1:9080".into());
    let keyward = Keyward::builder(format!("http://{address}")).mcp(|| Notes).build().await?;
    let listener = tokio::net::TcpListener::bind(&address).await?;
    println!("MCP is at http://{address}/mcp");
    keyward.serve(listener, std::future::pending()).await?;
    Ok(())
}
