//! A browser without JavaScript: it keeps cookies, and fills in the forms that it is shown.

use crate::{PASSWORD, Reply, Send, Site};

#[derive(Clone)]
pub struct Browser {
    /// The server, with this browser's cookies.
    pub site: Site,
}

fn unescape(html: &str) -> String {
    html.replace("&quot;", "\"").replace("&lt;", "<").replace("&gt;", ">").replace("&amp;", "&")
}

fn attribute(tag: &str, name: &str) -> Option<String> {
    Some(unescape(tag.split_once(&format!(" {name}=\""))?.1.split_once('"')?.0))
}

impl Browser {
    pub fn new(site: &Site) -> Self {
        Self {
            site: Site {
                url: site.url.clone(),
                http: crate::http::builder().cookie_store(true).build().unwrap(),
            },
        }
    }

    pub async fn signed_in(site: &Site, email: &str) -> Self {
        let browser = Self::new(site);
        let page = browser.open("/account").await;
        browser
            .submit(&page, "Sign in", &[("email", email), ("password", PASSWORD)])
            .await
            .expect(303);
        browser
    }

    fn resolve(&self, target: &str) -> url::Url {
        url::Url::parse(&self.site.url).unwrap().join(target).unwrap()
    }

    /// Opens a URL, or a path from the origin.
    pub async fn open(&self, target: &str) -> Reply {
        self.site.http.get(self.resolve(target)).reply().await
    }

    pub async fn follow(&self, redirect: Reply) -> Reply {
        self.open(redirect.expect(303).header("location")).await
    }

    /// The action and the fields of the first form on `page` whose markup holds `marker`.
    #[track_caller]
    pub fn form(
        page: &Reply,
        marker: &str,
        typed: &[(&str, &str)],
    ) -> (String, Vec<(String, String)>) {
        let mut forms =
            page.text.split("<form").skip(1).map(|form| form.split("</form>").next().unwrap());
        let form = forms.find(|form| form.contains(marker));
        let form = form.unwrap_or_else(|| {
            panic!("no form with {marker:?} in {}", page.text.rsplit("<main").next().unwrap())
        });
        let inputs = form.split("<input").map(|input| input.split('>').next().unwrap());
        let mut fields: Vec<_> = inputs
            .filter(|input| input.starts_with(" type=\"hidden\"") || input.ends_with(" checked"))
            .filter_map(|input| attribute(input, "name").zip(attribute(input, "value")))
            .collect();
        fields.retain(|(name, _)| typed.iter().all(|(given, _)| given != name));
        fields.extend(typed.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())));
        (attribute(form, "action").unwrap(), fields)
    }

    /// The POST of that form, not yet sent.
    #[track_caller]
    pub fn post(
        &self,
        page: &Reply,
        marker: &str,
        typed: &[(&str, &str)],
    ) -> reqwest::RequestBuilder {
        let (action, fields) = Self::form(page, marker, typed);
        self.site.http.post(self.resolve(&action)).form(&fields)
    }

    pub async fn submit(&self, page: &Reply, marker: &str, typed: &[(&str, &str)]) -> Reply {
        self.post(page, marker, typed).reply().await
    }

    /// Opens an authorization URL, and allows the request. The answer is the redirect to the client.
    pub async fn approve(&self, url: &str) -> Reply {
        self.submit(&self.open(url).await, "Allow", &[("decision", "approve")]).await
    }

    /// The key or link that a page shows this once.
    #[track_caller]
    pub fn shown_secret(page: &Reply) -> String {
        let after = page.text.split_once("id=\"secret\"").expect("the page shows no secret").1;
        unescape(after.split_once("<code>").unwrap().1.split_once("</code>").unwrap().0)
    }
}
