use terrace_env::time::Instant;

use terrace_common::{Epoch, Select, limits};
use terrace_engine::{Layer, Step};
use terrace_proto::v1;

use super::{Answer, Replica, check_enabled};

impl Replica {
    pub async fn explain(&self, epoch: Epoch, v1::Explain { row }: v1::Explain) -> Answer<v1::ExplainReply> {
        limits::check_row_key(&row)?;
        let started = Instant::now();
        let view = self.fresh_view(&Select::new()).await?;
        let barrier_ns = started.elapsed().as_nanos() as u64;
        self.check_route(epoch, view.range().contains(&row))?;
        check_enabled(&view)?;
        let explanation = view.explain(&row, self.read_time()?).await?;
        Ok(v1::ExplainReply {
            server: self.host.node.address().to_owned(),
            barrier_ns,
            steps: explanation.steps.into_iter().map(encode).collect(),
            cells: explanation.cells as u64,
            bytes: explanation.bytes as u64,
        })
    }
}

fn encode(Step { family, place, layer, found, reads, elapsed }: Step) -> v1::explain_reply::Step {
    let layer = match layer {
        Layer::Memtable => "memtable",
        Layer::RowCache => "row_cache",
        Layer::BlockCache => "block_cache",
        Layer::FastFiles => "fast_files",
        Layer::HotLevel => "hot_level",
        Layer::BucketCache => "bucket_cache",
        Layer::SlowTier => "slow_tier",
    };
    let (family, elapsed_ns) = (family.to_string(), elapsed.as_nanos() as u64);
    v1::explain_reply::Step { family, place, layer: layer.into(), found, reads, elapsed_ns }
}
