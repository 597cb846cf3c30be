//! Three servers and a master on loopback, with one table `t` that they all share.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{BoxStream, StreamExt};
use parking_lot::Mutex;
use terrace_common::ScanPage;
use terrace_env::random::random_id;
use terrace_proto::v1::call::Request as CallRequest;
use terrace_proto::v1::reply::Response as CallResponse;
use terrace_proto::v1::{self, admin_server, data_server};
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use crate::{Bytes, Cell, Client, Error, ErrorKind, KeyRange, Outcome, Row, Table};

/// The position of the master among the addresses.
pub const MASTER: usize = 3;

/// What goes wrong with one call.
pub enum Fault {
    /// The call is never answered.
    Hang,
    /// The call is carried out, and the connection breaks before the reply.
    LoseReply,
    Refuse(ErrorKind),
    /// A quota refuses the call, and asks for this wait.
    Throttle(Duration),
}

type Script = Box<dyn FnMut(usize, &v1::Call) -> Option<Fault> + Send>;
type Event = Box<dyn FnOnce(&mut MockCluster) + Send>;

#[derive(Default)]
pub struct MockCluster {
    pub addresses: Vec<String>,
    pub regions: Vec<v1::Region>,
    pub table_id: u64,
    pub leader: usize,
    pub master_down: bool,
    /// Whether a `StaleRegion` carries the newer regions.
    pub sends_newer_regions: bool,
    /// Each row's values, in the order they were written.
    pub rows: BTreeMap<Bytes, Vec<Bytes>>,
    /// The rows whose pages say that the region's end is near.
    pub near_region_end: Vec<Bytes>,
    /// Every call, with the server that got it.
    pub calls: Vec<(usize, v1::Call)>,
    pub messages: usize,
    pub listings: usize,
    /// The request id of each `DropTable`. The first fails with an unknown outcome.
    pub drops: Vec<u64>,
    script: Option<Script>,
    pub after_lost_reply: Option<Event>,
    /// The keys that each range delete has been applied to.
    deleted: HashMap<(Bytes, u64), Vec<KeyRange>>,
    /// Each session's latest sequence number, with the parts of that write that have been applied.
    remembered: HashMap<Bytes, (u64, HashSet<u32>)>,
}

#[derive(Clone)]
struct Node(usize, Arc<Mutex<MockCluster>>);

/// A cluster whose regions start at `splits`, a client that knows only the master, and the table.
pub async fn cluster(splits: &[&str]) -> (Arc<Mutex<MockCluster>>, Client, Table) {
    let mock = Arc::new(Mutex::new(MockCluster { table_id: 1, ..MockCluster::default() }));
    for position in 0..=MASTER {
        let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap().with_nodelay(Some(true));
        mock.lock().addresses.push(incoming.local_addr().unwrap().to_string());
        let node = Node(position, mock.clone());
        let data = data_server::DataServer::new(node.clone()).max_decoding_message_size(5 << 20);
        let server =
            tonic::transport::Server::builder().add_service(data).add_service(admin_server::AdminServer::new(node));
        tokio::spawn(server.serve_with_incoming(incoming));
    }
    mock.lock().reshape(splits);
    let master = mock.lock().addresses[MASTER].clone();
    let client = Client::connect(master).await.unwrap().with_timeout(Duration::from_secs(20));
    let table = client.table("t");
    (mock, client, table)
}

impl MockCluster {
    /// Replaces all regions with new ones that start at `splits`.
    pub fn reshape(&mut self, splits: &[&str]) {
        let borders = [&[""], splits, &[""]].concat();
        let region = |[start, end]: &[&str; 2]| v1::Region {
            id: random_id(),
            epoch: 1,
            range: Some(KeyRange::new(start, end).into()),
            replicas: self.addresses[..MASTER].to_vec(),
            leader: self.addresses[self.leader].clone(),
            ..Default::default()
        };
        self.regions = borders.array_windows().map(region).collect();
    }

    pub fn script(&mut self, script: impl FnMut(usize, &v1::Call) -> Option<Fault> + Send + 'static) {
        self.script = Some(Box::new(script));
    }

    /// Loses the reply to the next call, and then lets `event` happen.
    pub fn lose_next_reply(&mut self, event: impl FnOnce(&mut Self) + Send + 'static) {
        let mut fault = Some(Fault::LoseReply);
        self.script(move |_, _| fault.take());
        self.after_lost_reply = Some(Box::new(event));
    }

    pub fn servers_called(&mut self) -> Vec<usize> {
        self.calls.drain(..).map(|(server, _)| server).collect()
    }

    fn receive(&mut self, server: usize, calls: v1::Calls) -> Result<v1::Replies, Status> {
        self.messages += 1;
        let mut replies = Vec::new();
        for call in calls.calls {
            self.calls.push((server, call.clone()));
            let id = call.id;
            let response = match self.script.as_mut().and_then(|script| script(server, &call)) {
                Some(Fault::Hang) => continue,
                Some(Fault::LoseReply) => {
                    self.serve(server, call);
                    if let Some(event) = self.after_lost_reply.take() {
                        event(self);
                    }
                    return Err(Status::aborted("the reply is lost"));
                }
                Some(Fault::Refuse(kind)) => CallResponse::Error(Error::new(kind, "as scripted").into()),
                Some(Fault::Throttle(wait)) => CallResponse::Error(Error::over_quota("over its quota", wait).into()),
                None => self.serve(server, call),
            };
            replies.push(v1::Reply { id, response: Some(response) });
        }
        Ok(v1::Replies { replies })
    }

    fn serve(&mut self, server: usize, call: v1::Call) -> CallResponse {
        let Some(region) = self.regions.iter().find(|region| region.id == call.region_id) else {
            let newer = if self.sends_newer_regions { self.regions.clone() } else { Vec::new() };
            return CallResponse::Error(v1::Error::stale_region("no such region", newer));
        };
        let range = KeyRange::from(region.range.clone().unwrap());
        let request = call.request.unwrap();
        let any_replica = matches!(&request, CallRequest::Get(v1::Get { select: Some(select), .. }) if select.max_staleness_ms.is_some());
        if server != self.leader && !any_replica {
            return CallResponse::Error(v1::Error::not_leader(
                "not the leader",
                vec![self.addresses[self.leader].clone()],
            ));
        }
        match request {
            CallRequest::Commit(_)
            | CallRequest::Estimate(_)
            | CallRequest::ReadChanges(_)
            | CallRequest::BeginLoad(_)
            | CallRequest::FinishLoad(_) => {
                unreachable!("real clusters test these")
            }
            CallRequest::Get(get) => {
                assert!(get.rows.iter().all(|row| range.contains(row)));
                // A reply is cut short after three rows.
                CallResponse::Get(v1::GetReply {
                    results: get.rows.iter().take(3).map(|row| Ok(self.cells(row)).into()).collect(),
                })
            }
            CallRequest::Write(write) => {
                let id = write.id.unwrap();
                let apply = |mut mutation: v1::Mutation| {
                    assert!(range.contains(&mutation.row) && mutation.part < terrace_proto::MAX_WRITE_PARTS);
                    if self.is_new(&id, mutation.part) {
                        self.rows.entry(mutation.row).or_default().push(mutation.ops.remove(0).value);
                    }
                    Ok(Outcome::new(true, Vec::new())).into()
                };
                CallResponse::Write(v1::WriteReply { results: write.mutations.into_iter().map(apply).collect() })
            }
            CallRequest::Scan(scan) => CallResponse::Scan(terrace_proto::encode_page(self.page(scan, &range))),
            CallRequest::DeleteRange(delete) => {
                let requested = KeyRange::from(delete.range.unwrap());
                let id = delete.id.unwrap();
                let done = self.deleted.entry((id.session, id.sequence)).or_default();
                let is_spared = |row: &[u8]| done.iter().any(|keys| keys.contains(row));
                self.rows.retain(|row, _| !(range.contains(row) && requested.contains(row)) || is_spared(row));
                done.extend(range.intersect(&requested));
                CallResponse::Done(v1::Done {})
            }
            CallRequest::Flush(_) | CallRequest::Compact(_) | CallRequest::Explain(_) => {
                CallResponse::Done(v1::Done {})
            }
        }
    }

    fn is_new(&mut self, id: &v1::WriteId, part: u32) -> bool {
        let (sequence, parts) = self.remembered.entry(id.session.clone()).or_default();
        if id.sequence > *sequence {
            (*sequence, *parts) = (id.sequence, HashSet::new());
        }
        id.sequence == *sequence && parts.insert(part)
    }

    fn cells(&self, row: &[u8]) -> Vec<Cell> {
        let values = self.rows.get(row).into_iter().flatten();
        values.map(|value| Cell::new("f".into(), Bytes::new(), 1, value.clone())).collect()
    }

    /// A page of one row, or an empty one that leaves the region.
    fn page(&self, scan: v1::Scan, region: &KeyRange) -> ScanPage {
        let KeyRange { start, end } = scan.range.unwrap().into();
        let here = region.intersect(&KeyRange::new(&start, &end)).unwrap();
        assert!(if scan.reverse { here.end == end } else { here.start == start });
        let mut keys = self.rows.keys().filter(|key| here.contains(key));
        let key = if scan.reverse { keys.next_back() } else { keys.next() };
        let rest = if scan.reverse {
            Some(key.unwrap_or(&here.start)).filter(|end| !end.is_empty()).map(|end| KeyRange::new(start, end))
        } else {
            let next = key.map_or(here.end, |key| KeyRange::successor(key));
            (!next.is_empty()).then(|| KeyRange::new(next, end))
        };
        let rows = key.filter(|_| !scan.count_only).map(|key| Row::new(key.clone(), self.cells(key)));
        let (rows, counted) = (rows.into_iter().collect(), key.is_some().into());
        let is_near_region_end = key.is_some_and(|key| self.near_region_end.contains(key));
        ScanPage { rows, counted, rest, is_near_region_end, ..ScanPage::default() }
    }
}

#[tonic::async_trait]
impl data_server::Data for Node {
    type ExchangeStream = BoxStream<'static, Result<v1::Replies, Status>>;

    async fn exchange(&self, request: Request<Streaming<v1::Calls>>) -> Result<Response<Self::ExchangeStream>, Status> {
        let Self(server, mock) = self.clone();
        Ok(Response::new(request.into_inner().map(move |calls| mock.lock().receive(server, calls?)).boxed()))
    }
}

impl Node {
    fn as_master(&self) -> Result<parking_lot::MutexGuard<'_, MockCluster>, Status> {
        let mock = self.1.lock();
        if self.0 != MASTER {
            return Err(v1::Error::not_leader("not a master", vec![mock.addresses[MASTER].clone()]).into());
        }
        if mock.master_down { Err(Status::unavailable("down")) } else { Ok(mock) }
    }
}

type Reply<T> = Result<Response<T>, Status>;

fn refuse<T>(kind: ErrorKind) -> Reply<T> {
    Err(v1::Error::from(Error::new(kind, "as scripted")).into())
}

#[tonic::async_trait]
impl admin_server::Admin for Node {
    /// Lists two regions at a time.
    async fn list_regions(&self, request: Request<v1::ListRegionsRequest>) -> Reply<v1::ListRegionsResponse> {
        let (mut mock, request) = (self.as_master()?, request.into_inner());
        mock.listings += 1;
        if request.table != "t" || mock.regions.is_empty() {
            return refuse(ErrorKind::NotFound);
        }
        let wanted = KeyRange::from(request.range.unwrap_or_default());
        let mut regions = mock.regions.clone();
        regions.retain(|region| wanted.intersect(&region.range.clone().unwrap().into()).is_some());
        if request.reverse {
            regions.reverse();
        }
        regions.truncate(2);
        Ok(Response::new(v1::ListRegionsResponse { regions, table_id: mock.table_id, descending: false }))
    }

    async fn drop_table(&self, request: Request<v1::DropTableRequest>) -> Reply<v1::DropTableResponse> {
        let mut mock = self.as_master()?;
        mock.drops.push(request.into_inner().request_id);
        if mock.drops.len() == 1 {
            refuse(ErrorKind::OutcomeUnknown)
        } else {
            Ok(Response::new(v1::DropTableResponse {}))
        }
    }

    async fn status(&self, _: Request<v1::StatusRequest>) -> Reply<v1::StatusResponse> {
        refuse(ErrorKind::Denied)
    }

    async fn create_table(&self, _: Request<v1::CreateTableRequest>) -> Reply<v1::Table> {
        refuse(ErrorKind::Denied)
    }

    async fn alter_table(&self, _: Request<v1::AlterTableRequest>) -> Reply<v1::Table> {
        refuse(ErrorKind::Denied)
    }

    async fn describe_table(&self, _: Request<v1::DescribeTableRequest>) -> Reply<v1::Table> {
        refuse(ErrorKind::Denied)
    }

    async fn list_tables(&self, _: Request<v1::ListTablesRequest>) -> Reply<v1::ListTablesResponse> {
        refuse(ErrorKind::Denied)
    }

    async fn list_servers(&self, _: Request<v1::ListServersRequest>) -> Reply<v1::ListServersResponse> {
        refuse(ErrorKind::Denied)
    }
}
