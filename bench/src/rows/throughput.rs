//! The server against its baselines and its peers.

use anyhow::Result;
use tokio::net::TcpListener;

use crate::compare::{Plan, Side, alternate, contest};
use crate::lab::{Lab, Protocol, access_tokens, mint_keys, sign_in};
use crate::load::{Calls, Kept, Rotations};
use crate::process::Process;
use crate::report::{Report, Target};
use crate::tls::Certificate;
use crate::upstream;

pub async fn guard(lab: &Lab, report: &mut Report) -> Result<()> {
    let (bare, guarded) = (lab.own("unguarded").await?, lab.own("guarded").await?);
    let (grants, keys) = (sign_in(&guarded).await, mint_keys(&guarded).await);
    let with_token = Calls::with(guarded.address, access_tokens(&grants)).await?;
    let sides = [
        Side::new("Guarded rmcp, token", &guarded, with_token),
        Side::new("Unguarded rmcp", &bare, Calls::anonymous(bare.address)),
        Side::new("Guarded rmcp, key", &guarded, Calls::with(guarded.address, &keys).await?),
    ];
    let [token, bare, key] = &alternate(Plan::FINE, sides).await?;
    report.sides([bare, token, key]);
    report.ratio(token, bare, Target::AtLeast(0.95));
    report.ratio(key, bare, Target::AtLeast(0.95));
    Ok(())
}

pub async fn peers(lab: &Lab, report: &mut Report) -> Result<()> {
    let keyward = lab.serve_new(&mut lab.keyward()?).await?;
    let grants = sign_in(&keyward).await;
    let typescript = lab.typescript(Protocol::Stateless).await?;
    let fastmcp = lab.fastmcp(Protocol::Stateless).await?;
    let better = lab.better_auth().await?;
    let side = async |name, server, grants| {
        let server: &Process = server;
        anyhow::Ok(Side::new(
            name,
            server,
            Calls::with(server.address, access_tokens(grants)).await?,
        ))
    };
    let ours = vec![side("`keyward serve`", &keyward, &grants).await?];
    let peers = vec![
        side("TypeScript SDK", &typescript.0, &typescript.1).await?,
        side("FastMCP", &fastmcp.0, &fastmcp.1).await?,
        side("better-auth", &better.0, &better.1).await?,
    ];
    // This row varies more than those with sessions.
    let result = contest(Plan { turns: 128, ..Plan::AGAINST_FASTEST }, ours, peers).await?;
    report.contest(&result, Target::AtLeast(6.0));
    let p99 = result.ours[0].median(|round| round.p99_ms);
    report.figure("`keyward serve`, p99", p99, "ms", Target::Under(5.0));
    Ok(())
}

pub async fn refresh(lab: &Lab, report: &mut Report) -> Result<()> {
    let keyward = lab.serve_new(&mut lab.keyward()?).await?;
    let grants = sign_in(&keyward).await;
    let typescript = lab.typescript(Protocol::Stateless).await?;
    let fastmcp = lab.fastmcp(Protocol::Stateless).await?;
    let better = lab.better_auth().await?;
    let side = |name, server, path, grants| {
        let server: &Process = server;
        Side::new(name, server, Rotations { kept: Kept::to(server.address), path, grants })
    };
    let ours = vec![side("Keyward rotations", &keyward, "/oauth/token", grants)];
    let peers = vec![
        side("oidc-provider rotations", &typescript.0, "/token", typescript.1),
        side("FastMCP rotations", &fastmcp.0, "/token", fastmcp.1),
        side("better-auth rotations", &better.0, "/api/auth/oauth2/token", better.1),
    ];
    // The disk's speed varies more than the processor's.
    let plan = Plan { turns: 320, length: Plan::FINE.length, ..Plan::AGAINST_FASTEST };
    report.contest(&contest(plan, ours, peers).await?, Target::AtLeast(2.0));
    Ok(())
}

pub async fn proxy(lab: &Lab, report: &mut Report) -> Result<()> {
    // The upstream shares the load's thread, so that each proxy has the server's core to itself.
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let upstream = tokio::spawn(upstream::serve(listener));
    let certificate = Certificate::create(lab.new_path())?;
    let mut requests = Vec::new();
    for (tls, with) in [(None, ""), (Some(&certificate), ", with TLS")] {
        let mut command = lab.keyward()?;
        command.env("KEYWARD_UPSTREAM", format!("http://{address}/mcp"));
        let keyward = match tls {
            Some(tls) => lab.serve_secure(&mut command, tls).await?,
            None => lab.serve_new(&mut command).await?,
        };
        let (nginx, grants) = (lab.nginx(address, tls).await?, sign_in(&keyward).await);
        let calls =
            |to: &Process| Calls::anonymous(to.address).over(tls.map(|it| it.client.clone()));
        let with_tokens = calls(&keyward).carrying(access_tokens(&grants)).await?;
        requests.clone_from(&with_tokens.requests);
        let sides = [
            Side::new(&format!("Keyward as a proxy{with}"), &keyward, with_tokens),
            Side::new(&format!("nginx{with}"), &nginx, calls(&nginx)),
        ];
        let [keyward, nginx] = &alternate(Plan::FINE, sides).await?;
        report.sides([keyward, nginx]);
        report.ratio(keyward, nginx, Target::AtLeast(0.8));
    }

    let bare = lab.own_before("relay", address.to_string()).await?;
    let dressed = lab.own_before("relay-with-headers", address.to_string()).await?;
    let nginx = lab.nginx(address, None).await?;
    let mut with_tokens = Calls::anonymous(dressed.address);
    with_tokens.requests = requests;
    let sides = [
        Side::new("A bare relay on hyper", &bare, Calls::anonymous(bare.address)),
        Side::new("nginx", &nginx, Calls::anonymous(nginx.address)),
        Side::new("That relay with Keyward's headers", &dressed, with_tokens),
    ];
    let [bare, nginx, dressed] = &alternate(Plan::FINE, sides).await?;
    report.sides([bare, dressed]);
    report.ratio(bare, nginx, Target::None);
    report.ratio(dressed, nginx, Target::None);
    upstream.abort();
    Ok(())
}
