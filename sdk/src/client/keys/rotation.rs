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
    /// if there is no room for another key. Otherwise as [`create`](Self::create) and
    /// [`revoke`](Self::revoke), or [`ErrorKind::Callback`], and the message says which keys are
    /// live.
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
        let is_revoked =
            self.is_revoked(old_id).await.map_err(|error| error.context("nothing was changed"))?;

        let MintedKey { key, info } = self.mint(&body).await.map_err(without_room::<K>)?;

        if let Err(cause) = switch(key.clone()).await {
            let live = if is_revoked {
                format!("the new key {} is live and may be unused", info.id)
            } else {
                format!("the old key {old_id} and the new key {} are both live", info.id)
            };
            let message = format!("{live}, since the switch failed");
            return Err(Error::callback(&message, cause, &[key.expose()]));
        }

        if is_revoked {
            return Ok(info);
        }
        let context = format!("switched to the new key {}, but {old_id} was not revoked", info.id);
        self.revoke(old_id).await.map_err(|error| error.context(context))?;
        Ok(info)
    }

    /// It asks with the login, which is what will mint and revoke.
    async fn is_revoked(&self, id: &str) -> Result<bool> {
        match self.list_at(self.client.gateway()).await {
            Ok(keys) => Ok(Self::find(keys, id)?.revoked_at.is_some()),
            Err(error) if self.client.dialect() == Dialect::Custom && has_no_list(&error) => {
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }
}

/// A service of the application's own may have no list, or none that can be read here.
fn has_no_list(error: &Error) -> bool {
    matches!(error.status(), Some(403..=405 | 501)) || error.kind() == ErrorKind::Protocol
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
