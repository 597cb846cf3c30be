//! Random changes of a table's families.

use std::time::Duration;

use rand::seq::IndexedRandom;
use terrace_client::{Alter, Client, ErrorKind, Family};
use terrace_env::sim::now;
use terrace_env::time::sleep;
use terrace_model::Generator;

use super::table::ModelTable;
use super::writes::MARKER_FAMILY;
use crate::workloads::client::expect_unavailable;

pub(super) const FAMILY_NAMES: [&str; 3] = ["a", "b", "c"];
/// The longest for which a client retries one change. An alter that it gives up on may reach the masters at any later time,
/// which the ledger cannot follow.
const ALTER_TIMEOUT: Duration = Duration::from_mins(5);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// Adds, changes or drops one family, or drops it and adds it again.
pub(super) async fn alter(model: &ModelTable, client: &Client, generator: &mut Generator) {
    let (client, name) = (client.with_timeout(ALTER_TIMEOUT), *FAMILY_NAMES.choose(&mut generator.random).unwrap());
    let before = model.ledger().families.to_vec();
    let mut families: Vec<_> = before.iter().filter(|family| family.name != name).cloned().collect();
    let drops = families.len() < before.len() && generator.one_in(3);
    let mut alter = if drops { Alter::new().drop_family(name) } else { Alter::new() };
    // The marker's family must not be the only one.
    if !drops || families.len() == 1 || generator.one_in(2) {
        let family = generator.settings(name);
        alter = alter.set_family(family.clone());
        families.insert(families.partition_point(|other| *other.name < *name), family);
    }
    let kept: Vec<_> = before.iter().map(|family| family.name.clone()).filter(|it| !drops || it != name).collect();

    let called = now();
    model.set_altered(Duration::MAX);
    let is_applied = match client.alter_table(model.table, alter).await {
        Ok(_) => true,
        Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {
            if families == before || settled_families(model, &client).await != families {
                return model.abandon("an alter is in doubt");
            }
            true
        }
        Err(error) => {
            expect_unavailable(&model.context, "an alter", &error);
            false
        }
    };
    model.set_altered(now());
    if is_applied {
        model.context.count(if drops { "op.model.drop family" } else { "op.model.set family" });
        model.ledger().alter(families, &kept, &(called..now()));
    }
}

/// The table's families, once all its regions have them. An alter that changes nothing waits for that.
async fn settled_families(model: &ModelTable, client: &Client) -> Vec<Family> {
    loop {
        match client.alter_table(model.table, Alter::new().set_family(Family::new(MARKER_FAMILY))).await {
            Ok(table) => return table.families,
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => {}
            Err(error) => expect_unavailable(&model.context, "an alter", &error),
        }
        sleep(RETRY_PAUSE).await;
    }
}
