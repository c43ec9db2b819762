//! Does in the throw-away server's pages what a person would do in a browser.

use keyward_sdk::BoxError;
use reqwest::{Client, Response};

/// Signs in and allows the request. The last redirect reaches the SDK's loopback listener.
pub async fn consent(page: String, email: String, password: String) -> Result<(), BoxError> {
    let browser = Client::builder().no_proxy().cookie_store(true).build()?;
    let page = browser.get(page).send().await?;
    let page = submit(&browser, page, &[("email", &email), ("password", &password)]).await?;
    submit(&browser, page, &[("decision", "approve")]).await?;
    Ok(())
}

/// Posts the form that has the `typed` fields, along with its hidden ones.
async fn submit(
    browser: &Client,
    page: Response,
    typed: &[(&str, &str)],
) -> Result<Response, BoxError> {
    let (url, html) = (page.url().clone(), page.text().await?);
    let mut forms = html.split("<form").filter_map(|form| Some(form.split_once("</form>")?.0));
    let form = forms
        .find(|form| typed.iter().all(|(name, _)| form.contains(&format!("name=\"{name}\""))))
        .ok_or("the page does not have the expected form")?;
    let fields: Vec<(String, String)> = (form.split("<input type=\"hidden\"").skip(1))
        .filter_map(|input| attribute(input, "name").zip(attribute(input, "value")))
        .chain(typed.iter().map(|&(name, value)| (name.into(), value.into())))
        .collect();
    let action = url.join(&attribute(form, "action").ok_or("the form has no action")?)?;
    Ok(browser.post(action).form(&fields).send().await?.error_for_status()?)
}

fn attribute(tag: &str, name: &str) -> Option<String> {
    let (value, _) = tag.split_once(&format!(" {name}=\""))?.1.split_once('"')?;
    Some(value.replace("&amp;", "&"))
}
