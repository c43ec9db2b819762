//! Replacing a key with no moment at which its callers have none.

use super::{KeysHandle, check_id};
use crate::model::{KeyInfo, MintedKey, NewKey};
use crate::profile::Dialect;
use crate::{BoxError, CredentialKind, Error, ErrorKind, Key, Result};

impl<K: Key> KeysHandle<K> {
    /// Replaces the key `old_id`: checks that it exists, mints `new`, lets `switch` put it to use,
    /// and only when that has succeeded revokes the old one.
    ///
    /// Whatever fails, and wherever this is cancelled, the key in use still works. The new key is
    /// not revoked if `switch` fails, because some callers may have switched already.
    ///
    /// # Errors
    /// With nothing changed: [`ErrorKind::NotFound`] for an unknown id, and [`ErrorKind::Conflict`]
    /// if the old key is revoked or there is no room for another. Otherwise as
    /// [`create`](Self::create) and [`revoke`](Self::revoke), or [`ErrorKind::Callback`], and the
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
        check_id(old_id)?;
        let body = self.body(&new)?;
        self.check_replaceable(old_id)
            .await
            .map_err(|error| error.context("nothing was changed"))?;

        let MintedKey { key, info } = self.mint(&body).await.map_err(without_room::<K>)?;

        if let Err(cause) = switch(key.clone()).await {
            let message = format!(
                "the old key {old_id} and the new key {} are both live, since the switch failed",
                info.id
            );
            return Err(Error::callback(&message, cause, &[key.expose()]));
        }

        let context = format!("switched to the new key {}, but {old_id} was not revoked", info.id);
        self.revoke(old_id).await.map_err(|error| error.context(context))?;
        Ok(info)
    }

    /// It asks with the login, which is what will mint and revoke.
    async fn check_replaceable(&self, id: &str) -> Result<()> {
        let keys = match self.list_at(self.client.gateway()).await {
            // A service of the application's own may have no list.
            Err(error)
                if self.client.dialect() == Dialect::Custom
                    && matches!(error.status(), Some(404 | 405)) =>
            {
                return Ok(());
            }
            listed => listed?,
        };
        if Self::find(keys, id)?.revoked_at.is_some() {
            let message = format!("the key {id} is revoked already: create a new one instead");
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        Ok(())
    }
}

/// The limit is the server's to count, since only its clock says which keys have expired.
fn without_room<K: Key>(error: Error) -> Error {
    if K::KIND != CredentialKind::AgentKey || error.kind() != ErrorKind::Conflict {
        return error;
    }
    error.context(
        "nothing was changed: a rotation needs room for one more key, and an agent holds three at \
         most, so revoke another first",
    )
}
