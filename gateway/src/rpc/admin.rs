//! `AdminService`: the calls that HBase's `Admin` sends to a region's server.

use super::call::{Answer, Call};

#[derive(Default)]
pub struct AdminService {}

impl AdminService {
    pub async fn answer(&self, call: Call<'_>) -> Answer {
        Err(call.not_served())
    }
}
