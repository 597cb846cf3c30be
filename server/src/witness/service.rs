//! The `Witness` service, by which this node remembers the marks of other nodes and exchanges clock readings with them.

use terrace_common::{ClusterId, Error, NodeId};
use terrace_env::clock::Reading;
use terrace_env::time::uptime_ms;
use terrace_proto::cluster::witness_server::{Witness, WitnessServer};
use terrace_proto::cluster::{AcceptClockReply, AcceptClockRequest, ClockReading, CompareReply, CompareRequest};
use terrace_proto::status;
use terrace_raft::Node;
use tonic::{Request, Response, Status};

/// A request can wait for a long time while this process is stalled, and the clock reading in it then seems to be
/// behind. To notice that, each reply carries this node's uptime, and the caller echoes it in its next request, about a
/// second later. A reading whose echo is older than this is ignored.
const MAX_ECHO_AGE_MS: u64 = 3000;

pub(crate) fn service(node: &Node) -> WitnessServer<impl Witness + use<>> {
    WitnessServer::new(WitnessService { node: node.clone() })
}

struct WitnessService {
    node: Node,
}

impl WitnessService {
    /// Refuses a caller from another cluster. A node that is still starting has no cluster id, and is let through: node
    /// ids are random, so its marks cannot be confused with those of another node.
    fn check_cluster(&self, theirs: u64) -> Result<(), Status> {
        match self.node.cluster().filter(|own| theirs != 0 && own.0 != theirs) {
            Some(own) => {
                Err(status(Error::invalid(format!("this node is in cluster {own}, not {}", ClusterId(theirs)))))
            }
            None => Ok(()),
        }
    }
}

#[tonic::async_trait]
impl Witness for WitnessService {
    async fn compare(&self, request: Request<CompareRequest>) -> Result<Response<CompareReply>, Status> {
        let node = &self.node;
        let request = request.into_inner();
        let uptime_ms = uptime_ms();
        self.check_cluster(request.cluster_id)?;
        let caller = NodeId(request.node_id);
        if caller != node.id() {
            if let Some(history) = &request.history {
                node.history().witness(caller, history);
            }
            let is_recent = request.echoed_uptime_ms.is_none_or(|echo| echo.abs_diff(uptime_ms) <= MAX_ECHO_AGE_MS);
            if let Some(reading) = request.clock.filter(|_| is_recent)
                && node.clock().hear(caller, decode_reading(reading))
            {
                // A node that has just started can complete a quorum and elect this one. So its reading is counted now,
                // before this node could assign a timestamp, and not at the next tick.
                node.clock().update();
            }
        }
        Ok(Response::new(CompareReply {
            node_id: node.id().0,
            witnessed: node.history().witnessed(caller),
            clock: Some(encode_reading(node.clock().reading())),
            uptime_ms,
        }))
    }

    async fn accept_clock(&self, request: Request<AcceptClockRequest>) -> Result<Response<AcceptClockReply>, Status> {
        self.check_cluster(request.get_ref().cluster_id)?;
        Ok(Response::new(AcceptClockReply { moved_ms: self.node.clock().accept().map_err(status)? }))
    }
}

pub(super) fn encode_reading(Reading { system_ms, steady_ms, is_vetted, adopted_ms }: Reading) -> ClockReading {
    ClockReading { system_ms, steady_ms, vetted: is_vetted, adopted_ms }
}

pub(super) fn decode_reading(ClockReading { system_ms, steady_ms, vetted, adopted_ms }: ClockReading) -> Reading {
    Reading { system_ms, steady_ms, is_vetted: vetted, adopted_ms }
}
