//! An organization's service accounts.

use serde_json::{Value, json};

use super::{OrganizationHandle, without_nulls};
use crate::model::{NewServiceAccount, ServiceAccount};
use crate::transport::ORGANIZATION;
use crate::{Error, ErrorKind, RequestBuilder, Result};

impl OrganizationHandle {
    /// Creates a service account, which on B3OS has no permissions. A repeated name is
    /// [`ErrorKind::Conflict`].
    pub async fn create_service_account(
        &self,
        name: &str,
        description: Option<&str>,
    ) -> Result<ServiceAccount> {
        let description = description.map(str::to_owned);
        let account = NewServiceAccount { description, ..NewServiceAccount::named(name) };
        self.create_service_account_with(account).await
    }

    /// As [`create_service_account`](Self::create_service_account), with every setting.
    ///
    /// # Errors
    /// [`ErrorKind::Unsupported`] for permissions anywhere but on B3OS.
    pub async fn create_service_account_with(
        &self,
        account: NewServiceAccount,
    ) -> Result<ServiceAccount> {
        self.accounts("POST").json(&self.body(account)?).send().await?.data().await
    }

    /// Lists its service accounts.
    pub async fn service_accounts(&self) -> Result<Vec<ServiceAccount>> {
        self.accounts("GET").list().await
    }

    /// The service account with this id.
    pub async fn service_account(&self, id: &str) -> Result<ServiceAccount> {
        if self.b3os_route().is_some() {
            return self.accounts("GET").segment(id).send().await?.data().await;
        }
        let found = self.service_accounts().await?.into_iter().find(|account| account.id == id);
        found.ok_or_else(|| Error::new(ErrorKind::NotFound, "no service account here has that id"))
    }

    /// Replaces a service account's name, description and permissions. B3OS only.
    pub async fn update_service_account(
        &self,
        id: &str,
        account: NewServiceAccount,
    ) -> Result<ServiceAccount> {
        self.change("PATCH", id).json(&self.body(account)?).send().await?.data().await
    }

    /// Disables a service account. B3OS only.
    pub async fn disable_service_account(&self, id: &str) -> Result<()> {
        self.change("POST", id).segment("disable").done().await
    }

    /// Enables a service account again. B3OS only.
    pub async fn enable_service_account(&self, id: &str) -> Result<()> {
        self.change("POST", id).segment("enable").done().await
    }

    /// Deletes a service account, and so revokes its keys.
    pub async fn delete_service_account(&self, id: &str) -> Result<()> {
        self.accounts("DELETE").segment(id).done().await
    }

    fn body(&self, account: NewServiceAccount) -> Result<Value> {
        let NewServiceAccount { name, description, permissions } = account;
        let mut body = without_nulls(json!({ "name": name, "description": description }));
        if self.b3os_route().is_some() {
            // B3OS requires the field, even when it is empty.
            body["permissions"] = permissions.into();
        } else if !permissions.is_empty() {
            return Err(self.client.dialect().lacks("permissions on a service account"));
        }
        Ok(body)
    }

    fn b3os_route(&self) -> Option<&'static str> {
        self.client.published(|routes| routes.service_accounts)
    }

    fn accounts(&self, method: &str) -> RequestBuilder {
        match self.b3os_route() {
            Some(route) => {
                self.client.gateway().request(method, route).header(ORGANIZATION.as_str(), &self.id)
            }
            None => self.request(method, "service-accounts"),
        }
    }

    fn change(&self, method: &str, id: &str) -> RequestBuilder {
        if self.b3os_route().is_none() {
            let absent = self.client.dialect().lacks("a route that changes a service account");
            return RequestBuilder::failed(absent);
        }
        self.accounts(method).segment(id).idempotent()
    }
}
