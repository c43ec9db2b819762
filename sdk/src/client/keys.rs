use std::marker::PhantomData;

use serde_json::Value;

use super::Client;
use crate::model::{KeyInfo, MintedKey, NewKey};
use crate::platform::Platform;
use crate::profile::Dialect;
use crate::transport::{Auth, ORGANIZATION, envelope};
use crate::{
    BoxError, CredentialKind, Error, ErrorKind, Key, RequestBuilder, Result, SurfaceHandle,
};

/// The keys of a user, an agent or an organization. Only a login mints and revokes them.
#[derive(Debug, Clone)]
pub struct KeysHandle<K> {
    client: Client,
    /// The agent or the organization.
    owner: Option<String>,
    kind: PhantomData<K>,
}

impl<K: Key> KeysHandle<K> {
    pub(super) fn new(client: Client, owner: Option<&str>) -> Self {
        Self { client, owner: owner.map(str::to_owned), kind: PhantomData }
    }

    /// Mints a key.
    ///
    /// # Errors
    /// [`ErrorKind::Conflict`] for an agent's fourth active key, and [`ErrorKind::Unsupported`] for
    /// a setting that the platform does not have.
    pub async fn create(&self, key: NewKey) -> Result<MintedKey<K>> {
        let request = self.collection(self.client.gateway(), "POST");
        let answer: Value = request.json(&self.body(&key)?).send().await?.data().await?;
        let Some(key) = answer["key"].as_str().map(crate::credential::issued::<K>) else {
            return Err(Error::new(ErrorKind::Protocol, "the answer to minting holds no key"));
        };
        // This is the only copy of the key, so a detail that cannot be read must not cost it.
        let id = serde_json::json!({ "id": answer["id"] });
        let info = envelope::typed(answer).or_else(|_| envelope::typed(id))?;
        Ok(MintedKey { key, info })
    }

    /// Lists the keys, revoked ones included. A user key may list its owner's keys.
    ///
    /// # Errors
    /// [`ErrorKind::Unsupported`] on B3OS, which publishes no such route.
    pub async fn list(&self) -> Result<Vec<KeyInfo>> {
        self.published("list")?;
        let handle = match (K::KIND, &self.client.api().0.auth) {
            (CredentialKind::UserKey, Auth::Fixed(CredentialKind::UserKey, _)) => self.client.api(),
            _ => self.client.gateway(),
        };
        self.collection(handle, "GET").list().await
    }

    /// Revokes the key with this [id](KeyInfo::id).
    ///
    /// # Errors
    /// [`ErrorKind::NotFound`] for someone else's key, and [`ErrorKind::Unsupported`] on B3OS.
    pub async fn revoke(&self, id: &str) -> Result<()> {
        self.published("revoke")?;
        self.check_id(id)?;
        self.collection(self.client.gateway(), "DELETE").segment(id).send().await.map(drop)
    }

    /// Replaces the key `old_id`: mints `new`, lets `switch` put it to use, and only when that has
    /// succeeded revokes the old one.
    ///
    /// Whatever fails, and wherever this is cancelled, the key in use still works. The new key is
    /// not revoked if `switch` fails, because some callers may have switched already.
    ///
    /// # Errors
    /// As [`create`](Self::create) and [`revoke`](Self::revoke), or [`ErrorKind::Callback`]. The
    /// message says which keys are live.
    pub async fn rotate<F>(
        &self,
        old_id: &str,
        new: NewKey,
        switch: impl FnOnce(K) -> F,
    ) -> Result<KeyInfo>
    where
        F: Future<Output = Result<(), BoxError>>,
    {
        self.published("revoke")?;
        self.check_id(old_id)?;
        let MintedKey { key, info } = self.create(new).await?;
        let both = format!("the old key {old_id} and the new key {} are both live", info.id);
        if let Err(cause) = switch(key.clone()).await {
            let message = format!("{both}, since the switch failed");
            return Err(Error::callback(&message, cause, &[key.expose()]));
        }
        let context = format!("switched to the new key {}, but {old_id} was not revoked", info.id);
        self.revoke(old_id).await.map_err(|error| error.context(context))?;
        Ok(info)
    }

    /// A URL is logged by every proxy on its way, so a key must not be put in one by mistake.
    fn check_id(&self, id: &str) -> Result<()> {
        if crate::credential::key_form(crate::credential::unwrap_pasted(id)).is_none() {
            return Ok(());
        }
        let message = "that is a key, or its prefix: a key is revoked by the id that lists show";
        Err(Error::new(ErrorKind::InvalidRequest, message))
    }

    fn published(&self, verb: &str) -> Result<()> {
        match self.client.dialect() {
            b3os @ Dialect::Platform(Platform::B3Os) => {
                Err(b3os.lacks(&format!("a route to {verb} keys")))
            }
            _ => Ok(()),
        }
    }

    /// The owner goes in the route's placeholder; an organization with none goes in `X-Org-ID`.
    fn collection(&self, handle: &SurfaceHandle, method: &str) -> RequestBuilder {
        let route = match self.client.0.profile.keys_at(K::KIND) {
            Ok(route) => route,
            Err(absent) => return RequestBuilder::failed(absent),
        };
        let around = route.split_once("{agent}").or_else(|| route.split_once("{org}"));
        match (around, self.owner.as_deref()) {
            (Some((before, after)), Some(owner)) => {
                (after.split('/').filter(|part| !part.is_empty()))
                    .fold(handle.request(method, before).segment(owner), RequestBuilder::segment)
            }
            (None, Some(owner)) if K::KIND == CredentialKind::OrganizationKey => {
                handle.request(method, route).header(ORGANIZATION.as_str(), owner)
            }
            _ => handle.request(method, route),
        }
    }

    fn body(&self, key: &NewKey) -> Result<Value> {
        let invalid = |message: String| Error::new(ErrorKind::InvalidRequest, message);
        let dialect = self.client.dialect();
        let Ok(Value::Object(settings)) = serde_json::to_value(key) else {
            return Err(invalid("the key's settings cannot be written as JSON".to_owned()));
        };
        let for_organization = K::KIND == CredentialKind::OrganizationKey;
        if for_organization && !settings.contains_key("scope") {
            return Err(invalid(
                "an organization key needs a scope: read or read-write".to_owned(),
            ));
        }
        let spell = |name: String| match (&*name, dialect) {
            ("scope" | "service_account_id" | "description", _) if !for_organization => {
                Err(invalid(format!("only organization keys have a {name}")))
            }
            (
                "expires_at" | "rate_limit_per_minute",
                Dialect::Platform(Platform::GridOs | Platform::B3Os),
            ) => Err(dialect.lacks(&format!("{name} on a key"))),
            ("service_account_id", Dialect::Platform(Platform::B3Os)) => {
                Ok("serviceAccountId".to_owned())
            }
            _ => Ok(name),
        };
        settings.into_iter().map(|(name, value)| Ok((spell(name)?, value))).collect()
    }
}
