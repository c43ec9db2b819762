//! Whether an issuer vouches for the `email` in a token.

use serde_json::Value;

use super::Issuer;
use crate::text;

pub(crate) const GMAIL: [&str; 2] = ["gmail.com", "googlemail.com"];

/// An address is in the form in which it is stored.
pub(crate) enum Email {
    Absent,
    /// The token does not say whether it is verified.
    Unstated,
    Unverified,
    /// Google verified it once, but does not host it: the mailbox may be someone else's by now.
    NotHosted(String),
    Vouched(String),
}

impl Email {
    /// An address that the issuer verified at some time.
    pub(crate) fn verified(&self) -> Option<&str> {
        match self {
            Self::Vouched(address) | Self::NotHosted(address) => Some(address),
            _ => None,
        }
    }

    /// The only address that may link to an account, or become an account's.
    pub(crate) fn vouched(&self) -> Option<&str> {
        match self {
            Self::Vouched(address) => Some(address),
            _ => None,
        }
    }
}

/// What the claims say of their email, if anything. One "no" outweighs a "yes". Supabase's
/// `user_metadata.email_verified` is not read: users can write their own metadata.
pub(crate) fn verdict(claims: &Value) -> Option<bool> {
    // OpenID Connect Core §5.1. Some issuers write it as a string.
    let standard = match &claims["email_verified"] {
        Value::Null => None,
        flag => Some(flag == true || flag == "true"),
    };
    // Entra's "email domain owner verified", which also comes as "1" and "0".
    let entra = match &claims["xms_edov"] {
        Value::Null => None,
        flag => Some(flag == true || flag == "true" || flag == "1" || flag == 1),
    };
    standard.into_iter().chain(entra).min()
}

impl Issuer {
    /// `is_ours` tells the domains that the operator has named as their own.
    pub(crate) fn email(&self, claims: &Value, is_ours: impl Fn(&str) -> bool) -> Email {
        let Some(Ok(address)) = claims["email"].as_str().map(text::email) else {
            return Email::Absent;
        };
        match verdict(claims) {
            Some(false) => return Email::Unverified,
            None if !self.emails_are_verified => return Email::Unstated,
            _ => {}
        }

        // `hd` is the domain of the Google Workspace that manages the account. A broker that passes
        // it on knows no more than Google does.
        let workspace = claims["hd"].as_str().filter(|domain| !domain.is_empty());
        if !self.is_google && workspace.is_none() {
            return Email::Vouched(address);
        }
        let domain = address.split_once('@').map_or("", |(_, domain)| domain);
        // On a secondary domain, `hd` may be the primary one.
        let hosts_it = |workspace: &str| {
            workspace.eq_ignore_ascii_case(domain) || (is_ours(workspace) && is_ours(domain))
        };
        if GMAIL.contains(&domain) || workspace.is_some_and(hosts_it) {
            Email::Vouched(address)
        } else {
            Email::NotHosted(address)
        }
    }
}
