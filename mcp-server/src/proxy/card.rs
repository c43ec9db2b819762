//! A2A agent cards, rewritten so that they lead to us and only to us.

use std::time::Duration;

use serde_json::{Map, Value, json};
use tokio::{sync::Mutex, time::Instant};
use url::{Position, Url};

use super::ProxyError;

const CARD_LIFETIME: Duration = Duration::from_secs(30);
const FAILURE_LIFETIME: Duration = Duration::from_secs(1);
const JSON_RPC: &str = "JSONRPC";

/// The last fetch. Anyone may ask for a card, so callers share one fetch, and its failure too.
#[derive(Default)]
pub(super) struct Cache(Mutex<Option<(Instant, Result<Value, ProxyError>)>>);

impl Cache {
    pub(super) async fn get_or(
        &self,
        fetch: impl Future<Output = Result<Value, ProxyError>>,
    ) -> Result<Value, ProxyError> {
        let mut last = self.0.lock().await;
        if let Some((_, outcome)) = last.as_ref().filter(|(until, _)| Instant::now() < *until) {
            return outcome.clone();
        }
        let outcome = fetch.await;
        let lifetime = if outcome.is_ok() { CARD_LIFETIME } else { FAILURE_LIFETIME };
        *last = Some((Instant::now() + lifetime, outcome.clone()));
        outcome
    }
}

/// Where a card may be: below the endpoint or at the root, under its name since A2A 0.3 or before.
pub(super) fn paths(endpoint: &Url) -> Vec<String> {
    let mut bases = vec![endpoint.path().trim_end_matches('/'), ""];
    bases.dedup();
    let names = ["agent-card.json", "agent.json"];
    bases.iter().flat_map(|base| names.map(|name| format!("{base}/.well-known/{name}"))).collect()
}

pub(super) fn parse(body: &[u8]) -> Result<Value, ProxyError> {
    serde_json::from_slice(body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(body))
        .map(Value::Object)
        .map_err(|e| ProxyError::Unavailable(format!("its agent card is not a JSON object: {e}")))
}

/// Makes `card` name `public_url` as its one endpoint and an agent key as the way in.
///
/// The card keeps its dialect: A2A 1.0 (`supportedInterfaces`), 0.3 (`url`), or both at once.
pub(crate) fn advertise(card: &mut Value, public_url: &str) {
    let Some(card) = card.as_object_mut() else { return };
    let v0 = card.contains_key("url");
    let v1 = card.contains_key("supportedInterfaces") || !v0;

    // Signatures no longer match, and an extended card would arrive without this rewrite.
    for stale in ["signatures", "additionalInterfaces", "supportsAuthenticatedExtendedCard"] {
        card.remove(stale);
    }
    if let Some(Value::Object(capabilities)) = card.get_mut("capabilities") {
        capabilities.remove("extendedAgentCard");
    }
    forget_security(card);
    if let Some(Value::Array(skills)) = card.get_mut("skills") {
        skills.iter_mut().filter_map(Value::as_object_mut).for_each(forget_security);
    }

    let (mut bearer, mut header) = (json!({}), json!({}));
    if v0 {
        card.insert("url".into(), public_url.into());
        card.insert("preferredTransport".into(), JSON_RPC.into());
        card.insert("security".into(), json!([{ "agentKey": [] }, { "agentKeyHeader": [] }]));
        bearer = json!({ "type": "http", "scheme": "Bearer" });
        header = json!({ "type": "apiKey", "in": "header", "name": "X-Agent-API-Key" });
    }
    if v1 {
        let interfaces = interfaces(card.remove("supportedInterfaces"), public_url);
        card.insert("supportedInterfaces".into(), interfaces.into());
        let either = ["agentKey", "agentKeyHeader"].map(|key| json!({ "schemes": { key: {} } }));
        card.insert("securityRequirements".into(), json!(either));
        bearer["httpAuthSecurityScheme"] = json!({ "scheme": "Bearer" });
        header["apiKeySecurityScheme"] = json!({ "location": "header", "name": "X-Agent-API-Key" });
    }
    card.insert("securitySchemes".into(), json!({ "agentKey": bearer, "agentKeyHeader": header }));
}

fn forget_security(object: &mut Map<String, Value>) {
    for key in ["security", "securityRequirements", "authentication"] {
        object.remove(key);
    }
}

/// The JSON-RPC interfaces, moved to `public_url`. No other binding passes through us.
fn interfaces(declared: Option<Value>, public_url: &str) -> Vec<Value> {
    let mut kept = Vec::new();
    for mut interface in declared.iter().filter_map(Value::as_array).flatten().cloned() {
        let binding = interface["protocolBinding"].as_str();
        if binding.is_some_and(|binding| binding.eq_ignore_ascii_case(JSON_RPC)) {
            interface["url"] = public_url.into();
            if !kept.contains(&interface) {
                kept.push(interface);
            }
        }
    }
    if kept.is_empty() {
        kept.push(
            json!({ "url": public_url, "protocolBinding": JSON_RPC, "protocolVersion": "1.0" }),
        );
    }
    kept
}

/// Removes the upstream's addresses from `card`: the one we dial, and those it gives for itself.
pub(super) fn conceal(card: &mut Value, upstream: &Url, public_url: &str) {
    let listed = ["supportedInterfaces", "additionalInterfaces"].map(|key| card[key].as_array());
    let declared = listed.into_iter().flatten().flatten().chain([&*card]);
    let mut hosts: Vec<String> = declared
        .filter_map(|interface| interface["url"].as_str())
        .chain([upstream.as_str()])
        .filter_map(host_of)
        .collect();
    hosts.retain(|host| Some(host) != host_of(public_url).as_ref());

    let reveals = |word: &str| hosts.iter().any(|host| mentions(word, host));
    if let Some(card) = card.as_object_mut() {
        card.retain(|key, value| !(key.ends_with("Url") && value.as_str().is_some_and(reveals)));
    }
    replace_words(card, &reveals, public_url);
}

/// The host and port of a URL, or of a bare gRPC address.
fn host_of(address: &str) -> Option<String> {
    let url = Url::parse(address).ok().filter(Url::has_host);
    let url =
        url.or_else(|| Url::parse(&format!("grpc://{address}")).ok().filter(Url::has_host))?;
    Some(url[Position::BeforeHost..Position::AfterPort].to_ascii_lowercase())
}

/// Whether `word` holds `host` as an address. A host called `agent` is also an everyday word.
fn mentions(word: &str, host: &str) -> bool {
    let word = word.to_ascii_lowercase();
    word.match_indices(host).any(|(at, _)| {
        let (before, after) = (&word[..at], &word[at + host.len()..]);
        let continues = |c: char| c.is_ascii_alphanumeric() || c == '-';
        let starts = before.ends_with("//") || host.contains([':', '.']);
        starts && !before.ends_with(continues) && !after.starts_with(continues)
    })
}

fn replace_words(value: &mut Value, unwanted: &impl Fn(&str) -> bool, with: &str) {
    match value {
        Value::String(text) if unwanted(text) => {
            let words = text.split(' ').map(|word| if unwanted(word) { with } else { word });
            *text = words.collect::<Vec<_>>().join(" ");
        }
        Value::Array(items) => items.iter_mut().for_each(|v| replace_words(v, unwanted, with)),
        Value::Object(map) => map.values_mut().for_each(|v| replace_words(v, unwanted, with)),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PUBLIC: &str = "https://a2a.example.com/notes";

    #[test]
    fn an_old_card_keeps_its_dialect_and_loses_its_own_endpoints() {
        let mut card = json!({
            "url": "http://10.0.0.7:3001/",
            "preferredTransport": "GRPC",
            "additionalInterfaces": [{ "url": "10.0.0.7:50051", "transport": "GRPC" }],
            "skills": [{ "id": "a", "security": [{ "theirs": [] }] }],
        });
        advertise(&mut card, PUBLIC);
        assert_eq!(card["url"], PUBLIC);
        assert_eq!(card["preferredTransport"], "JSONRPC");
        assert_eq!(
            card["securitySchemes"]["agentKey"],
            json!({ "type": "http", "scheme": "Bearer" })
        );
        assert_eq!(card["skills"], json!([{ "id": "a" }]));
        assert!(card.get("supportedInterfaces").is_none());
        assert!(!card.to_string().contains("10.0.0.7"));
    }

    #[test]
    fn a_host_named_like_a_word_does_not_garble_the_description() {
        let mut card = json!({ "description": "An agent, see http://agent/docs for more" });
        conceal(&mut card, &"http://agent/".parse().unwrap(), PUBLIC);
        assert_eq!(card["description"], format!("An agent, see {PUBLIC} for more"));
    }

    #[test]
    fn a_card_of_the_wrong_shape_is_survived() {
        let mut card =
            json!({ "supportedInterfaces": [1, null, []], "skills": 2, "capabilities": [] });
        conceal(&mut card, &"http://agent/".parse().unwrap(), PUBLIC);
        advertise(&mut card, PUBLIC);
        assert_eq!(card["supportedInterfaces"][0]["url"], PUBLIC);
    }
}
