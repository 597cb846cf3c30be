//! One writer uses the whole data model on a table, while other clients read it. Every answer is compared with the
//! [reference model](terrace_model::RowModel).
//!
//! | Module | Job |
//! | --- | --- |
//! | `ledger` | The states that each row has had, and when. Read this first |
//! | `writes`, `reads` | Enter writes in the ledger, and check reads against it |
//! | `table` | What the clients share |
//! | `writer`, `alter`, `bulk`, `reader` | The clients |

mod alter;
mod bulk;
mod ledger;
mod reader;
mod reads;
mod table;
#[cfg(test)]
mod tests;
mod writer;
mod writes;

use std::sync::Arc;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use terrace_client::{Family, NewTable};
use terrace_env::sim::{now, random_source};
use terrace_env::time::wall_clock_ms;
use terrace_model::Generator;

pub use self::bulk::bulk_load;
use self::ledger::Ledger;
use self::reader::Reader;
pub(super) use self::table::ModelTable;
use self::writer::Writer;
use super::client::{Clients, new_table};
use crate::run::Context;

pub(super) async fn start(context: &Arc<Context>, clients: &mut Clients, table: &'static str) -> Arc<ModelTable> {
    let mut random = random_source(table);
    let (shape, has_long_columns) = (random.random(), random.random_ratio(1, 4));
    // Times to live are up to 160 steps, so some end many times in a run, and others hardly ever.
    let step_ms = *[100, 1000, 5000].choose(&mut random).unwrap();
    // All the clients' generators have the same keys, and draw different operations.
    let [mut for_writer, for_reader] = [(); 2].map(|()| {
        let mut generator = if has_long_columns { Generator::with_long_columns(shape) } else { Generator::new(shape) };
        (generator.random, generator.step_ms) = (SmallRng::seed_from_u64(random.random()), step_ms);
        generator
    });

    let names = &alter::FAMILY_NAMES[..random.random_range(1..=3)];
    let mut families: Vec<_> = names.iter().map(|name| for_writer.settings(name)).collect();
    families.push(Family::new(writes::MARKER_FAMILY));
    let mut new = families.iter().cloned().fold(new_table(context, table), NewTable::family);
    if random.random() {
        new = new.split(for_writer.row());
    }
    let is_descending = random.random_ratio(1, 4);
    context.cluster.client().create_table(if is_descending { new.descending() } else { new }).await.unwrap();

    let ledger = Ledger::new(wall_clock_ms() - now().as_millis() as u64, families);
    let model = Arc::new(ModelTable::new(context.clone(), table, is_descending, ledger));
    clients.spawn(&format!("{table}w"), |caller| Writer::new(model.clone(), caller, for_writer).run()).await;
    clients.spawn(&format!("{table}r"), |caller| Reader::new(model.clone(), caller, for_reader).run()).await;
    model
}
