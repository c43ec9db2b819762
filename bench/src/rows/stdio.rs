//! One stdio server behind Keyward, and behind the bridges that have no authentication.

use anyhow::Result;

use crate::compare::{Plan, Side, contest};
use crate::lab::{Lab, StdioServer, access_tokens, sign_in};
use crate::process::Process;
use crate::report::{Report, Target};
use crate::session::SessionCalls;

pub async fn run(lab: &Lab, report: &mut Report) -> Result<()> {
    for (server, label, target) in [
        (StdioServer::Minimal, "minimal child", Target::AtLeast(3.0)),
        (StdioServer::TypeScript, "SDK child", Target::None),
    ] {
        let child = lab.stdio_server(server)?;
        let keyward = lab.keyward_bridge(&child).await?;
        let supergateway = lab.supergateway(&child).await?;
        let (npm, pypi) = (lab.npm_mcp_proxy(&child).await?, lab.pypi_mcp_proxy(&child).await?);

        let grants = sign_in(&keyward).await;
        let calls = SessionCalls::with(keyward.address, access_tokens(&grants[..1])).await?;
        let peer = async |name: &str, bridge| {
            let bridge: &Process = bridge;
            let calls = SessionCalls::anonymous(bridge.address).await?;
            anyhow::Ok(Side::new(&format!("{name}, {label}"), bridge, calls))
        };
        let ours = vec![Side::new(&format!("Keyward, {label}"), &keyward, calls)];
        let peers = vec![
            peer("supergateway", &supergateway).await?,
            peer("mcp-proxy (npm)", &npm).await?,
            peer("mcp-proxy (PyPI)", &pypi).await?,
        ];
        report.contest(&contest(Plan::AGAINST_FASTEST, ours, peers).await?, target);
    }
    Ok(())
}
