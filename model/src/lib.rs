//! What Terrace's tests compare its answers with. The engine's tests, the fault harness and the simulator share it.
//!
//! | Module | Job |
//! | --- | --- |
//! | `row`, `table` | The reference model of `docs/data-model.md` |
//! | `filter` | The reference for selections and filters |
//! | `generate` | Random mutations, reads and settings |
//! | [`register`] | Rows that many clients read and change at once |
//! | [`history`] | Checks that the calls to a register are linearizable |

mod filter;
mod generate;
pub mod history;
pub mod register;
mod row;
mod table;

pub use filter::FilterModel;
pub use generate::Generator;
pub use row::RowModel;
pub use table::Model;
