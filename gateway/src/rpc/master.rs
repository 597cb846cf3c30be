//! `MasterService`: the calls that HBase's `Admin` sends to the master.

use super::call::{Answer, Call};

#[derive(Default)]
pub struct MasterService {}

impl MasterService {
    pub async fn answer(&self, call: Call<'_>) -> Answer {
        Err(call.not_served())
    }
}
