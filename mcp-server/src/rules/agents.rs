//! Agents: who owns each, who may reach it, and which URLs name it.

use std::collections::BTreeMap;

use keyward_sdk::Surface;
use url::Url;

use super::accounts::LOCAL_USER;
use super::tool_access::{Rule, ToolRules};
use super::workloads;
use crate::config::{Access, Config, DEFAULT_AGENT, Site, Sites};
use crate::store::{Account, Member, Organization};
use crate::text;

/// Whom a credential stands for, as far as an `access` can tell.
#[derive(Clone, Copy)]
pub(crate) enum Holder<'a> {
    Person(&'a Account),
    /// The slug of the organization whose key it is.
    Organization(&'a str),
    /// An agent key, a machine client or a workload, which is not its owner and is in no group.
    Program,
}

pub(crate) struct Agent {
    pub(crate) id: String,
    pub(crate) name: String,
    /// An email, or `None` for the server's owner.
    owner: Option<String>,
    access: Access,
    pub(crate) accepts_keys: bool,
    pub(crate) requires_dpop: bool,
    pub(crate) workloads: Vec<workloads::Rule>,
    pub(crate) tool_scopes: BTreeMap<String, Vec<String>>,
    pub(crate) tool_rules: ToolRules,
    /// Each URL of its MCP endpoint, the usual one first. Empty if it has none.
    pub(crate) mcp_urls: Vec<String>,
    pub(crate) a2a_url: Option<String>,
}

impl Agent {
    /// What people are shown. `default` tells them nothing, so that agent goes by the product's name.
    pub(crate) fn title<'a>(&'a self, product: &'a str) -> &'a str {
        if self.name == DEFAULT_AGENT { product } else { &self.name }
    }

    /// The slug of the organization that this agent belongs to.
    pub(crate) fn organization(&self) -> Option<&str> {
        match &self.access {
            Access::Organization(slug) => Some(slug),
            _ => None,
        }
    }

    pub(crate) fn membership<'a>(
        &self,
        account: &'a Account,
    ) -> Option<&'a (Member, Organization)> {
        let slug = self.organization()?;
        account.memberships.iter().find(|(_, organization)| organization.slug == slug)
    }

    fn names_as_owner(&self, account: &Account) -> bool {
        let user = &account.user;
        match &self.owner {
            Some(email) => user.email_trusted && user.email.as_ref() == Some(email),
            None => user.is_owner,
        }
    }

    fn passes(&self, holder: Holder<'_>, access: &Access) -> bool {
        match (access, holder) {
            (Access::Nobody, _) => false,
            (Access::Everyone, _) => true,
            (_, Holder::Person(account)) if account.user.id == LOCAL_USER => true,
            (Access::Owner, Holder::Person(account)) => self.names_as_owner(account),
            (Access::Organization(slug), Holder::Person(account)) => {
                account.memberships.iter().any(|(_, organization)| organization.slug == *slug)
            }
            (Access::Groups(groups), Holder::Person(account)) => {
                groups.iter().any(|group| account.groups.binary_search(group).is_ok())
            }
            (Access::Organization(slug), Holder::Organization(own)) => slug == own,
            (_, Holder::Organization(_) | Holder::Program) => false,
        }
    }

    pub(crate) fn admits(&self, account: &Account) -> bool {
        self.passes(Holder::Person(account), &self.access)
    }

    pub(crate) fn admits_organization(&self, slug: &str) -> bool {
        self.passes(Holder::Organization(slug), &self.access)
    }

    /// Whether any rule for its tools shuts `holder` out.
    pub(crate) fn keeps_tools_from(&self, holder: Holder<'_>) -> bool {
        self.tool_rules.all().iter().any(|rule| !self.passes(holder, &rule.access))
    }

    /// Whether its tools are for the same callers, with the same scopes, as those of `other`.
    pub(crate) fn treats_tools_as(&self, other: &Self) -> bool {
        self.owner == other.owner
            && self.tool_rules.all() == other.tool_rules.all()
            && self.tool_scopes == other.tool_scopes
    }

    /// A rule that keeps `tool` from `holder`.
    pub(crate) fn rule_against(&self, holder: Holder<'_>, tool: &str) -> Option<&Rule> {
        self.tool_rules.binding(tool).find(|rule| !self.passes(holder, &rule.access))
    }

    /// The scopes that a call of `tool` needs, however it is spelled.
    pub(crate) fn scopes_for<'a>(&'a self, tool: &'a str) -> impl Iterator<Item = &'a str> {
        let tool = text::folded(tool);
        let rules = self.tool_scopes.iter().filter(move |(named, _)| text::folded(named) == tool);
        rules.flat_map(|(_, scopes)| scopes).map(String::as_str)
    }

    /// Who may reach it, in words.
    pub(crate) fn audience(&self) -> String {
        let who = self.in_words(&self.access);
        let more = [
            (!self.workloads.is_empty(), ", and some workloads"),
            (self.accepts_keys, ", with API keys too"),
            (self.requires_dpop, ", with DPoP only"),
        ];
        who + &String::from_iter(
            more.into_iter().filter_map(|(applies, words)| applies.then_some(words)),
        )
    }

    pub(crate) fn in_words(&self, access: &Access) -> String {
        match (access, &self.owner) {
            (Access::Owner, Some(owner)) => format!("{owner} alone"),
            (Access::Owner, None) => "the server's owner alone".to_owned(),
            (Access::Everyone, _) => "every account".to_owned(),
            (Access::Organization(slug), _) => format!("the members of {slug}"),
            (Access::Groups(groups), _) => format!("the people in {}", groups.join(" or ")),
            (Access::Nobody, _) => "nobody".to_owned(),
        }
    }

    /// An owner who has left the agent's organization owns it no longer.
    pub(crate) fn is_owned_by(&self, account: &Account) -> bool {
        account.user.id == LOCAL_USER || (self.names_as_owner(account) && self.admits(account))
    }
}

/// What an RFC 8707 `resource` names.
pub(crate) enum Target<'a> {
    /// One agent, and the URL that was given, as the server spells it.
    Agent(&'a Agent, &'a str),
    /// This server, but no agent in particular.
    Server,
    Foreign,
}

pub(crate) struct Agents {
    all: Vec<Agent>,
    mcp_site: Site,
}

/// `written` with its names as they are stored.
fn meant(config: &Config, written: &Access) -> Access {
    match written {
        Access::Organization(slug) => Access::Organization(slug.trim().to_ascii_lowercase()),
        Access::Groups(groups) => {
            Access::Groups(groups.iter().map(|group| config.group_meant(group)).collect())
        }
        other => other.clone(),
    }
}

impl Agents {
    pub(crate) fn new(config: &Config, sites: &Sites) -> Self {
        let (mcp, a2a) = (sites.url(Surface::Mcp), sites.url(Surface::A2a));
        let all = config.agents.iter().map(|agent| {
            let id = &agent.id;
            let alias = (id == DEFAULT_AGENT).then(|| mcp.join("/mcp"));
            let mcp_urls = alias.into_iter().chain([mcp.join(&format!("/{id}/mcp"))]);
            Agent {
                id: id.clone(),
                name: agent.name.clone().unwrap_or_else(|| id.clone()),
                owner: agent.owner.as_ref().map(|email| email.0.clone()),
                access: meant(config, &agent.access),
                tool_rules: ToolRules::new(
                    agent
                        .tool_access
                        .iter()
                        .map(|(pattern, access)| (pattern.as_str(), meant(config, access))),
                    agent.other_tools.as_ref().map(|access| meant(config, access)),
                ),
                accepts_keys: agent.mcp_accepts_keys,
                requires_dpop: agent.mcp_requires_dpop,
                workloads: agent
                    .workloads
                    .iter()
                    .filter_map(|rule| workloads::Rule::new(config, rule))
                    .collect(),
                tool_scopes: agent
                    .tool_scopes
                    .iter()
                    .map(|(tool, scopes)| (tool.clone(), scopes.names()))
                    .collect(),
                mcp_urls: mcp_urls.filter(|_| agent.serves_mcp()).collect(),
                a2a_url: agent.a2a.as_ref().map(|_| a2a.join(&format!("/{id}"))),
            }
        });
        Self { all: all.collect(), mcp_site: sites.serving(Surface::Mcp).clone() }
    }

    pub(crate) fn get(&self, id: &str) -> Option<&Agent> {
        self.all.iter().find(|agent| agent.id == id)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Agent> {
        self.all.iter()
    }

    /// Each group that a rule names.
    pub(crate) fn named_groups(&self) -> impl Iterator<Item = &str> {
        let of_tools =
            self.iter().flat_map(|agent| agent.tool_rules.all()).map(|rule| &rule.access);
        self.iter()
            .map(|agent| &agent.access)
            .chain(of_tools)
            .flat_map(Access::groups)
            .map(String::as_str)
    }

    pub(crate) fn with_mcp(&self) -> impl Iterator<Item = &Agent> {
        self.iter().filter(|agent| !agent.mcp_urls.is_empty())
    }

    /// Spellings of one URL name one resource: the case of scheme and host, a default port and a
    /// trailing slash make no difference. Nor does a query, which the endpoint ignores too, or
    /// another name of loopback.
    pub(crate) fn target(&self, resource: &str) -> Target<'_> {
        let Ok(url) = Url::parse(resource) else { return Target::Foreign };
        // RFC 8707 §2: no fragment.
        if url.fragment().is_some() {
            return Target::Foreign;
        }
        let (origin, site) = (&url[..url::Position::AfterPort], &self.mcp_site);
        let is_alias = site.aliases.iter().any(|alias| alias.origin() == origin);
        if origin != site.url.origin() && !is_alias {
            return Target::Foreign;
        }
        let spelled = format!("{}{}", site.url.origin(), url.path().trim_end_matches('/'));
        let named = self
            .iter()
            .find_map(|agent| Some((agent, agent.mcp_urls.iter().find(|url| **url == spelled)?)));
        match named {
            Some((agent, url)) => Target::Agent(agent, url),
            None if spelled == site.url.as_str() => Target::Server,
            None => Target::Foreign,
        }
    }
}
