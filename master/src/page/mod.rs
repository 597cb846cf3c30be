//! The web page: a few fixed files, and an overview in JSON that its script fetches again and again.

mod heat;
mod survey;

use std::time::Duration;

pub(crate) use survey::survey;
use terrace_common::{Error, Result};
use terrace_proto::MAX_REQUEST_BYTES;
use terrace_proto::cluster::coordination_client::CoordinationClient;
use terrace_proto::cluster::{Header, SurveyRequest};

use crate::Shared;

const PATIENCE: Duration = Duration::from_secs(4);

/// The path, content type and text of each file.
pub const FILES: [(&str, &str, &str); 5] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("/page/main.js", "text/javascript; charset=utf-8", include_str!("assets/main.js")),
    ("/page/charts.js", "text/javascript; charset=utf-8", include_str!("assets/charts.js")),
    ("/page/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
];

/// Asks the leading master, unless this is the one.
pub(crate) async fn overview(shared: &Shared, table: String) -> Result<String> {
    let (office, masters) = (shared.office.lock().clone(), shared.masters());
    if let Some(office) = office {
        return Ok(survey(&office, masters, &table).await);
    }
    let leader = shared.member.get().and_then(|(group, _)| group.status().borrow().leader.clone());
    let leader = leader.ok_or_else(|| Error::unavailable("the masters have no leader"))?;
    let address = shared.node.address_of(&leader);
    let mut master =
        CoordinationClient::new(shared.node.dialer().channel(&address)?).max_decoding_message_size(MAX_REQUEST_BYTES);
    let request = SurveyRequest { header: Some(Header::new(None, shared.node.id())), table };
    match terrace_env::time::timeout(PATIENCE, master.survey(request)).await {
        Ok(Ok(overview)) => Ok(overview.into_inner().json),
        Ok(Err(status)) => Err(terrace_proto::failure(&address, &status).into()),
        Err(_) => Err(Error::unavailable(format!("the leading master, {address}, does not answer"))),
    }
}
