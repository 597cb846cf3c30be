//! Replays the log archive outside any server, for `terrace recover`.

use std::path::PathBuf;

use futures::future::BoxFuture;
use terrace_archive::Replayer;
use terrace_common::Result;
use terrace_engine::{Budgets, Engine, Options};
use terrace_env::time::wall_clock_ms;
use terrace_proto::cluster::{ReplayProgress, ReplayRequest};
use terrace_regionserver::EngineReplayer;
use terrace_store::Store;

/// Enough for memtables of the largest size. The local disk only holds SSTs on their way to and from the store.
const BUDGETS: Budgets = Budgets { cache: 32 << 20, memtables: 256 << 20, fast: 1 << 30 };

/// Has an engine of its own, which stops when this is dropped.
pub struct ScratchReplayer {
    engine: Engine,
    replayer: EngineReplayer,
}

impl ScratchReplayer {
    /// `dir` is for local files, which the caller removes afterwards.
    pub fn open(store: Store, dir: PathBuf) -> BoxFuture<'static, Result<Self>> {
        Box::pin(async move {
            // Only a cluster of the newest version has an archive, so the newest formats are right.
            let engine = Engine::open(Options { packs: false, ..Options::new(dir, store, BUDGETS) }).await?;
            Ok(Self { replayer: EngineReplayer::new(engine.clone(), wall_clock_ms), engine })
        })
    }
}

impl Replayer for ScratchReplayer {
    fn replay(&self, request: ReplayRequest) -> BoxFuture<'_, Result<ReplayProgress>> {
        self.replayer.replay(request)
    }
}

impl Drop for ScratchReplayer {
    fn drop(&mut self) {
        self.engine.close();
    }
}
