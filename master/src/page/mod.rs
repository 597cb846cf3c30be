//! The web page: a few static files, and a JSON overview of the cluster that the page's script polls.

mod heat;
mod overview;
mod usage;

use std::time::Duration;

pub(crate) use overview::overview_json;
use terrace_common::{Error, Result};
use terrace_proto::MAX_REQUEST_BYTES;
use terrace_proto::cluster::coordination_client::CoordinationClient;
use terrace_proto::cluster::{Header, SurveyRequest};

use crate::context::MasterContext;

/// Half of the script's own timeout, so that the page shows this master's error when the leading one is silent.
const RPC_TIMEOUT: Duration = Duration::from_secs(4);

/// The path, content type and text of each file.
pub const FILES: [(&str, &str, &str); 5] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("/page/main.js", "text/javascript; charset=utf-8", include_str!("assets/main.js")),
    ("/page/charts.js", "text/javascript; charset=utf-8", include_str!("assets/charts.js")),
    ("/page/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
];

/// Builds the overview if this master leads, and otherwise fetches it from the leading master.
pub(crate) async fn overview(context: &MasterContext, table: String) -> Result<String> {
    let active = context.active.lock().clone();
    let masters = context.masters();
    if let Some(active) = active {
        return Ok(overview_json(&active, masters, &table).await);
    }
    let leader = context.replica.get().and_then(|(group, _)| group.status().borrow().leader.clone());
    let leader = leader.ok_or_else(|| Error::unavailable("the masters have no leader"))?;
    let address = context.node.address_of(&leader);
    let mut master =
        CoordinationClient::new(context.node.dialer().channel(&address)?).max_decoding_message_size(MAX_REQUEST_BYTES);
    let request = SurveyRequest { header: Some(Header::new(None, context.node.id())), table };
    match terrace_env::time::timeout(RPC_TIMEOUT, master.survey(request)).await {
        Ok(Ok(overview)) => Ok(overview.into_inner().json),
        Ok(Err(status)) => Err(terrace_proto::call_error(&address, &status).into()),
        Err(_) => Err(Error::unavailable(format!("the leading master, {address}, does not answer"))),
    }
}
