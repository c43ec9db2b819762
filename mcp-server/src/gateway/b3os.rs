//! B3OS's routes for service accounts and keys, in its envelope, with `X-Org-ID`.

use axum::routing::{get, post};
use http::{StatusCode, Uri};
use keyward_sdk::platform::{KeyRoutes, Platform};
use serde_json::{Value, json};

use super::Answer;
use crate::app::{Routes, State};
use crate::clock::rfc3339;
use crate::guard::Principal;
use crate::rules::keys::{self, Collection};
use crate::rules::{Actor, Fault, organizations};
use crate::store::ServiceAccount;
use crate::web::body::Fields;
use crate::web::{self, params::Params};

const PUBLISHED: KeyRoutes = Platform::B3Os.key_routes();
const ORGANIZATIONS: &str = PUBLISHED.organizations.unwrap();
const SERVICE_ACCOUNTS: &str = PUBLISHED.service_accounts.unwrap();
const KEYS: &str = PUBLISHED.organization_keys.unwrap();
const DEFAULT_PAGE: usize = 20;
const MAX_PAGE: usize = 100;

pub(super) fn on_both() -> Routes {
    Routes::new().route(ORGANIZATIONS, get(own_organizations))
}

pub(super) fn on_gateway() -> Routes {
    Routes::new()
        .route(SERVICE_ACCOUNTS, get(service_accounts).post(add_service_account))
        .route(KEYS, post(mint))
}

fn data(data: Value) -> Answer {
    Ok(web::json(StatusCode::OK, &json!({"code": 0, "message": "success", "data": data})))
}

fn page(uri: &Uri, items: impl ExactSizeIterator<Item = Value>) -> Answer {
    let params = Params::from_query(uri);
    let number = |name: &str, default: usize| match params.get(name)? {
        Some(text) => text
            .trim()
            .parse()
            .map_err(|_| Fault::Invalid(format!("{name} must be a whole number"))),
        None => Ok(default),
    };
    let (limit, offset) = (number("limit", DEFAULT_PAGE)?.clamp(1, MAX_PAGE), number("offset", 0)?);
    let has_more = items.len() > offset.saturating_add(limit);
    data(json!({
        "items": items.skip(offset).take(limit).collect::<Value>(),
        "limit": limit,
        "offset": offset,
        "hasMore": has_more,
    }))
}

fn selected(principal: &Principal) -> Result<&str, Fault> {
    principal
        .organization()
        .map(|organization| organization.id.as_str())
        .ok_or(Fault::Missing("the X-Org-ID header"))
}

fn view(ServiceAccount { id, name, description, created_at, .. }: &ServiceAccount) -> Value {
    json!({"id": id, "name": name, "description": description, "createdAt": rfc3339(*created_at)})
}

async fn own_organizations(principal: Principal, uri: Uri) -> Answer {
    page(
        &uri,
        principal
            .organizations()
            .iter()
            .map(|it| json!({"id": it.id, "name": it.name, "slug": it.slug})),
    )
}

async fn service_accounts(app: State, principal: Principal, actor: Actor, uri: Uri) -> Answer {
    page(
        &uri,
        organizations::service_accounts(&app.core, &actor, selected(&principal)?)
            .await?
            .iter()
            .map(view),
    )
}

async fn add_service_account(
    app: State,
    principal: Principal,
    actor: Actor,
    fields: Fields,
) -> Answer {
    data(view(
        &super::organizations::new_service_account(&app, &actor, selected(&principal)?, &fields)
            .await?,
    ))
}

async fn mint(app: State, principal: Principal, actor: Actor, fields: Fields) -> Answer {
    let collection = Collection::of_organization(&actor, selected(&principal)?)?;
    let new = super::keys::requested_for_organization(&fields, "serviceAccountId")?;
    let (key, secret) = keys::mint(&app.core, &actor, &collection, new).await?;
    data(json!({"id": key.id, "key": secret, "name": key.name}))
}
