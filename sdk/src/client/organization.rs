use serde_json::json;
use url::Url;

use super::{Client, KeysHandle};
use crate::credential::unwrap_pasted;
use crate::model::{CreatedInvitation, Invitation, Member, Role};
use crate::platform::Platform;
use crate::profile::Dialect;
use crate::transport::{Base, ORGANIZATION};
use crate::{Error, ErrorKind, OrganizationKey, RequestBuilder, Result};

pub(super) const ROUTE: &str = "/api/v1/organizations";

/// One organization, managed with the login.
///
/// B3OS publishes no route that changes members or invitations, so those calls are
/// [`ErrorKind::Unsupported`] there. An organization that the user is not in is
/// [`ErrorKind::NotFound`], and an admin's work is [`ErrorKind::Forbidden`] to a member.
#[derive(Debug, Clone)]
pub struct OrganizationHandle {
    pub(super) client: Client,
    pub(super) id: String,
}

impl OrganizationHandle {
    pub(super) fn new(client: Client, id: &str) -> Self {
        Self { client, id: id.to_owned() }
    }

    /// Its keys.
    #[must_use]
    pub fn keys(&self) -> KeysHandle<OrganizationKey> {
        KeysHandle::new(self.client.clone(), Some(&self.id))
    }

    /// Lists its members.
    pub async fn members(&self) -> Result<Vec<Member>> {
        self.listing("members", "members").list().await
    }

    /// Changes a member's role. Demoting the last admin is [`ErrorKind::Conflict`].
    pub async fn set_role(&self, user_id: &str, role: Role) -> Result<()> {
        let request = self.request("PATCH", "members").segment(user_id).idempotent();
        request.json(&json!({ "role": role })).send().await.map(drop)
    }

    /// Removes a member, which ends their access. Removing the last admin is
    /// [`ErrorKind::Conflict`].
    pub async fn remove_member(&self, user_id: &str) -> Result<()> {
        self.request("DELETE", "members").segment(user_id).send().await.map(drop)
    }

    /// Makes a link with which `email` can join. The server sends no mail.
    pub async fn invite(&self, email: &str, role: Role) -> Result<CreatedInvitation> {
        let body = json!({ "email": email.trim(), "role": role });
        self.request("POST", "invitations").json(&body).send().await?.data().await
    }

    /// Lists the invitations that are still open.
    pub async fn invitations(&self) -> Result<Vec<Invitation>> {
        self.listing("invitations", "invites").list().await
    }

    /// Withdraws an invitation.
    pub async fn revoke_invitation(&self, id: &str) -> Result<()> {
        self.request("DELETE", "invitations").segment(id).send().await.map(drop)
    }

    /// Starts to read a collection, given its name on each platform.
    fn listing(&self, keyward: &str, b3os: &str) -> RequestBuilder {
        if self.client.dialect() != Dialect::Platform(Platform::B3Os) {
            return self.request("GET", keyward);
        }
        let request = self.client.gateway().get("/v1/orgs").segment(&self.id).segment(b3os);
        request.header(ORGANIZATION.as_str(), &self.id)
    }

    pub(super) fn request(&self, method: &str, collection: &str) -> RequestBuilder {
        match self.client.keyward_only(&format!("{method} on an organization's {collection}")) {
            Ok(()) => {
                self.client.gateway().request(method, ROUTE).segment(&self.id).segment(collection)
            }
            Err(absent) => RequestBuilder::failed(absent),
        }
    }
}

/// An invitation is a credential too: its token goes only to the server that its link names.
pub(super) fn invitation_token(link: &str, gateway: &Base) -> Result<String> {
    let link = unwrap_pasted(link);
    let Ok(url) = Url::parse(link) else { return Ok(link.to_owned()) };
    if !gateway.admits(&url) {
        let (from, to) = (url.origin().ascii_serialization(), gateway.as_str());
        let message = format!("the invitation is for {from}, and this client is for {to}");
        return Err(Error::new(ErrorKind::WrongCredential, message));
    }
    let token = url.query_pairs().find(|(name, _)| name == "token");
    token.map(|(_, token)| token.into_owned()).ok_or_else(|| {
        Error::new(
            ErrorKind::InvalidRequest,
            "the invitation's link has no token; was it copied whole?",
        )
    })
}
