//! Keeps credentials out of messages and logs.

use std::collections::BTreeMap;

/// Shorter values are switches such as `true`, and masking those would garble messages.
const MIN_SECRET_BYTES: usize = 8;

/// The values of the environment variables that may hold credentials.
#[derive(Default)]
pub(super) struct Secrets(Vec<String>);

impl Secrets {
    pub fn new(variables: &BTreeMap<String, String>) -> Self {
        let is_secret = |name: &str| {
            ["AWS_", "GOOGLE_", "AZURE_"].iter().any(|prefix| name.starts_with(prefix))
                && ["KEY", "SECRET", "TOKEN", "PROXY_URL"].iter().any(|word| name.contains(word))
                && !name.ends_with("_FILE")
        };
        let secrets = variables.iter().filter(|(name, value)| is_secret(name) && value.len() >= MIN_SECRET_BYTES);
        Self(secrets.map(|(_, value)| value.clone()).collect())
    }

    pub fn mask(&self, message: String) -> String {
        self.0.iter().fold(message, |message, secret| message.replace(secret, "***"))
    }
}

/// Removes a URL's user, password, query and fragment, even if the URL does not parse.
pub(super) fn without_credentials(url: &str) -> String {
    let Some((scheme, rest)) = url.split_once("://") else { return url.to_owned() };
    let end = rest.find(['?', '#']).unwrap_or(rest.len());
    let start = rest.rfind('@').map_or(0, |at| at + 1);
    format!("{scheme}://{}", rest.get(start..end).unwrap_or_default())
}
