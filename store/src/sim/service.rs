//! Delivers requests to a simulated store, and lets a test reach its objects at once.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use object_store::{Error, PutMode, Result};
use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::SmallRng;
use terrace_env::sim::{Host, Process, after, random_source, shared};
use tokio::sync::oneshot;

use super::bucket::{Bucket, http_error};
use super::faults::{ActiveFault, Faults, StoreFault};

/// The longest usual delay in each direction. It is below S3's, so that a run spends its time on faults, and still lets
/// requests overtake each other.
const DEFAULT_LATENCY: Duration = Duration::from_millis(4);
/// One delay in this many is up to [`TAIL_FACTOR`] times as long.
const TAIL_ODDS: u32 = 50;
const TAIL_FACTOR: u32 = 10;
/// S3's pages have up to 1,000 objects. Some listings get short ones, so that a small store too changes between pages.
const PAGE_SIZES: [usize; 2] = [1000, 20];

type Observer = Arc<dyn Fn(&str, Option<&Bytes>, &Host) + Send + Sync>;

#[derive(Default)]
struct Stores(Mutex<BTreeMap<String, SimStore>>);

/// A simulated store. Clones are the same store. The public methods take no time, no fault affects them, and
/// no observer is told of their changes.
#[derive(Clone)]
pub struct SimStore {
    url: Arc<str>,
    state: Arc<Mutex<State>>,
}

struct State {
    bucket: Bucket,
    faults: Faults,
    observers: Vec<Observer>,
    latency: Duration,
    random: SmallRng,
    requests: u64,
}

impl SimStore {
    /// The world's store with this URL, which is empty at first.
    pub fn at(url: &str) -> Self {
        let create = || {
            let state = State {
                bucket: Bucket::default(),
                faults: Faults::default(),
                observers: Vec::new(),
                latency: DEFAULT_LATENCY,
                random: random_source(url),
                requests: 0,
            };
            Self { url: url.into(), state: Arc::new(state.into()) }
        };
        shared::<Stores>().0.lock().entry(url.to_owned()).or_insert_with(create).clone()
    }

    /// Makes `fault` strike a share, from 0 to 1, of the requests of one host or of all.
    pub fn begin(&self, host: Option<&Host>, fault: StoreFault, share: f64) -> ActiveFault {
        self.state.lock().faults.begin(host, fault, share)
    }

    /// Sets the longest usual delay of a request, and of a reply.
    pub fn set_latency(&self, latency: Duration) {
        self.state.lock().latency = latency;
    }

    /// How many requests have been sent.
    pub fn requests(&self) -> u64 {
        self.state.lock().requests
    }

    /// The name and size of each object whose name begins with `prefix`, in order.
    pub fn list(&self, prefix: &str) -> Vec<(String, u64)> {
        self.state.lock().bucket.list(prefix, None).map(|meta| (meta.location.to_string(), meta.size)).collect()
    }

    pub fn read(&self, name: &str) -> Option<Bytes> {
        self.state.lock().bucket.get(name).ok().map(|(_, bytes)| bytes)
    }

    pub fn write(&self, name: &str, bytes: impl Into<Bytes>) {
        let bucket = &mut self.state.lock().bucket;
        bucket.put(name.into(), bytes.into(), PutMode::Overwrite).expect("it has no condition");
        bucket.changes.clear();
    }

    /// Returns whether the object existed.
    pub fn remove(&self, name: &str) -> bool {
        self.state.lock().bucket.remove(name)
    }

    /// Flips a bit at `offset` modulo the object's size. Returns false if the object is missing or empty.
    pub fn flip_bit(&self, name: &str, offset: u64) -> bool {
        let Some(mut bytes) = self.read(name).filter(|bytes| !bytes.is_empty()).map(Vec::from) else { return false };
        let at = (offset % bytes.len() as u64) as usize;
        bytes[at] ^= 0x10;
        self.write(name, bytes);
        true
    }

    /// Calls `observer` just after a request has written or deleted an object, with its name, its contents unless it is
    /// gone, and the request's sender. The call is made outside any process.
    pub fn on_change(&self, observer: impl Fn(&str, Option<&Bytes>, &Host) + Send + Sync + 'static) {
        self.state.lock().observers.push(Arc::new(observer));
    }

    pub(super) fn page_size(&self) -> usize {
        PAGE_SIZES[self.state.lock().random.random_range(0..PAGE_SIZES.len())]
    }

    /// Sends a request from the process that is running, and waits for the reply.
    pub(super) async fn request<T: Send + 'static>(
        &self,
        apply: impl FnOnce(&mut Bucket) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (result_sender, mut result) = oneshot::channel();
        let reply = self.send(Box::new(move |bucket| drop(result_sender.send(apply(bucket)))));
        match reply.await {
            Ok(Ok(())) => result.try_recv().expect("a request is applied before it is answered"),
            Ok(Err(error)) => Err(error),
            Err(_) => std::future::pending().await,
        }
    }

    /// The receiver is closed if no reply will come.
    fn send(&self, apply: Box<dyn FnOnce(&mut Bucket) + Send>) -> oneshot::Receiver<Result<()>> {
        let process = Process::current().expect("only a simulated process can use a simulated store");
        let (reply, receiver) = oneshot::channel();
        if !process.is_alive() {
            return receiver;
        }
        let request = Request { store: self.clone(), sender: process.host().clone(), apply };
        let rule = {
            let State { faults, random, requests, .. } = &mut *self.state.lock();
            *requests += 1;
            faults.draw(process.host(), random)
        };
        let Some(rule) = rule else {
            request.deliver(Duration::ZERO, Some(reply));
            return receiver;
        };
        let fail = |reply: Reply, error| after(self.delay(), move || drop(reply.send(Err(error))));
        let broken = || Error::Generic { store: "sim", source: "the connection was reset".into() };
        match rule.fault {
            StoreFault::Fail => fail(reply, http_error("500 Internal Server Error", "InternalError")),
            StoreFault::Throttle => fail(reply, http_error("503 Service Unavailable", "SlowDown")),
            StoreFault::Hang => {}
            StoreFault::Stall => rule.when_ended(move || request.deliver(Duration::ZERO, Some(reply))),
            StoreFault::Slow(most) => {
                let extra = self.state.lock().random.random_range(Duration::ZERO..=most);
                request.deliver(extra, Some(reply));
            }
            StoreFault::LoseReply => after(self.delay(), move || {
                request.apply();
                reply.send(Err(broken())).ok();
            }),
            StoreFault::Late(delay) => {
                fail(reply, broken());
                request.deliver(delay, None);
            }
            StoreFault::Kill { is_applied, .. } => {
                process.kill();
                if is_applied {
                    request.deliver(Duration::ZERO, None);
                }
            }
        }
        receiver
    }

    fn delay(&self) -> Duration {
        let State { random, latency, .. } = &mut *self.state.lock();
        let factor = if random.random_ratio(1, TAIL_ODDS) { TAIL_FACTOR } else { 1 };
        random.random_range(*latency / 8..=*latency * factor)
    }
}

type Reply = oneshot::Sender<Result<()>>;

struct Request {
    store: SimStore,
    sender: Host,
    apply: Box<dyn FnOnce(&mut Bucket) + Send>,
}

impl Request {
    fn deliver(self, extra_delay: Duration, reply: Option<Reply>) {
        let (there, back) = (self.store.delay(), self.store.delay());
        after(extra_delay + there, move || {
            self.apply();
            if let Some(reply) = reply {
                after(back, move || drop(reply.send(Ok(()))));
            }
        });
    }

    fn apply(self) {
        let (changes, observers) = {
            let mut state = self.store.state.lock();
            (self.apply)(&mut state.bucket);
            (std::mem::take(&mut state.bucket.changes), state.observers.clone())
        };
        for (name, contents) in changes {
            observers.iter().for_each(|observer| observer(&name, contents.as_ref(), &self.sender));
        }
    }
}

impl fmt::Display for SimStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url)
    }
}

impl fmt::Debug for SimStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url)
    }
}
