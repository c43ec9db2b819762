use std::fmt;
use std::str::FromStr;

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer, Serialize};

use super::{Timestamp, UnknownName, lenient};

/// What a member may do in an organization.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    /// Manages members, service accounts and keys.
    Admin,
    /// Uses the organization's API and agents.
    Member,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Admin => "admin",
            Self::Member => "member",
        })
    }
}

impl FromStr for Role {
    type Err = UnknownName;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        [Self::Admin, Self::Member]
            .into_iter()
            .find(|role| role.to_string().eq_ignore_ascii_case(name.trim()))
            .ok_or_else(|| UnknownName::new("role", name, "admin or member"))
    }
}

/// A team that shares keys and agents.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Organization {
    /// Its id.
    #[serde(deserialize_with = "lenient::id")]
    pub id: String,
    /// Its name, for people.
    pub name: String,
    /// Its short name, which Keyward accepts wherever it accepts the id.
    pub slug: String,
    /// The caller's role in it, where the answer has one that Keyward knows.
    #[serde(default, deserialize_with = "lenient::known")]
    pub role: Option<Role>,
    /// When it was created.
    #[serde(default, alias = "createdAt", deserialize_with = "lenient::time")]
    pub created_at: Option<Timestamp>,
}

/// A user in an organization.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// The id to change or remove the member by.
    pub user_id: String,
    /// The member's email address. An account from an outside issuer may have none.
    pub email: Option<String>,
    /// What the member may do, unless this version does not know the role.
    #[serde(default, deserialize_with = "lenient::known")]
    pub role: Option<Role>,
    /// When the member joined.
    pub joined_at: Timestamp,
}

/// An invitation that has not been accepted yet.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Invitation {
    /// The id to revoke it by.
    pub id: String,
    /// Who is invited.
    pub email: String,
    /// The role that accepting gives, unless this version does not know it.
    #[serde(default, deserialize_with = "lenient::known")]
    pub role: Option<Role>,
    /// When its link stops working.
    pub expires_at: Timestamp,
}

/// An invitation that was just made, with the only copy of its link.
#[derive(Debug, Clone, Deserialize)]
pub struct CreatedInvitation {
    /// What lists will show.
    #[serde(flatten)]
    pub info: Invitation,
    #[serde(deserialize_with = "secret")]
    url: SecretString,
}

impl CreatedInvitation {
    /// The link to hand to the invited person. It is a secret.
    #[must_use]
    pub fn expose_url(&self) -> &str {
        self.url.expose_secret()
    }
}

/// The identity of a system, which holds organization keys.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServiceAccount {
    /// The id to mint its keys with.
    #[serde(deserialize_with = "lenient::id")]
    pub id: String,
    /// Its name, unique in the organization.
    pub name: String,
    /// What it is for.
    pub description: Option<String>,
    /// When it was created.
    #[serde(default, alias = "createdAt", deserialize_with = "lenient::time")]
    pub created_at: Option<Timestamp>,
}

fn secret<'de, D: Deserializer<'de>>(input: D) -> Result<SecretString, D::Error> {
    String::deserialize(input).map(Into::into)
}
