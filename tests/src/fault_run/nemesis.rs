//! The nemesis (Jepsen's term) injects the faults. It also restarts servers that exit, as a service manager would.

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use terrace_bench::store::s3::LinkFault;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::sleep;

use super::context::RunContext;
use super::report::tally;
use super::stale::OldCopy;
use super::time::{POLL_INTERVAL, log_line, poll_until};
use crate::network::{Cut, Host};
use crate::{Role, Server, files_in, flip_bit};

/// A server may exit by itself only with an error that contains one of these.
const EXPECTED_EXIT_REASONS: [&str; 4] = ["Input/output error", "the store ", "cannot start a log", "old copy"];
/// Long enough for a server to notice a hung disk: it probes an idle disk every 2 s, and counts it as hung after 3 s.
const HANG_TIME: Duration = Duration::from_secs(5);
/// Added to a fault's length, so that a server mostly notices that it has lost the store, and hands its leaderships over.
const STORE_NOTICE_TIME: Duration = Duration::from_secs(3);
/// How far off a wrong clock is, as a power of two in milliseconds: from 9 minutes to 17 years.
const CLOCK_OFFSET_BITS: std::ops::Range<f64> = 19.0..39.0;
/// The time for the other servers to see that one clock is right again, before another is made wrong.
const CLOCK_PAUSE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Kill,
    Pause,
    /// One server is cut off from the others, and clients still reach it.
    Isolation,
    /// The servers are divided in two at random.
    Partition,
    /// Packets from one server to some others are dropped, or those from them to it.
    OneWayPackets,
    /// One server cannot call some others, or they cannot call it.
    OneWayCalls,
    /// Clients' calls arrive, and the answers do not.
    LostReplies,
    /// A running server's clock is far off, until the next such fault or the end of the pass.
    ClockJump,
    /// Like `ClockJump`, but the server is restarted with the wrong clock.
    WrongClockAtStart,
    StoreOutage,
    /// One server cannot reach the store.
    StoreCutOff,
    /// All servers lose power at once.
    PowerLoss,
    /// One server loses its power in the middle of a write.
    TornWrite,
    FailedSync,
    HungDisk,
    FullDisk,
    /// A bit flips in a local SST, and in the next one that is written.
    FlippedBit,
    WipedDisk,
    DamagedLog,
    /// A server is restarted on a copy of its data directory from the start of the pass.
    StaleDirectory,
}

impl Fault {
    pub const ALL: [Self; 20] = {
        use Fault::*;
        [
            Kill,
            Pause,
            Isolation,
            Partition,
            OneWayPackets,
            OneWayCalls,
            LostReplies,
            ClockJump,
            WrongClockAtStart,
            StoreOutage,
            StoreCutOff,
            PowerLoss,
            TornWrite,
            FailedSync,
            HungDisk,
            FullDisk,
            FlippedBit,
            WipedDisk,
            DamagedLog,
            StaleDirectory,
        ]
    };

    /// Whether its victim loses all its replicas.
    fn is_disk_loss(self) -> bool {
        matches!(self, Self::WipedDisk | Self::DamagedLog | Self::StaleDirectory)
    }
}

/// A *pass*: faults that are injected with no wait for recovery between them. Those that lose a disk name their
/// victim's role.
pub(super) type Pass = Vec<(Fault, Option<Role>)>;

/// Shuffles a round's faults, and cuts them into passes. A pass loses at most one master's disk and one region
/// server's, so that every group keeps a majority.
pub(super) fn shuffle(faults: &[Fault], random: &mut SmallRng) -> Vec<Pass> {
    let (mut pending, mut roles) = (faults.to_vec(), [Role::Master, Role::RegionServer]);
    pending.shuffle(random);
    roles.shuffle(random);
    let (mut passes, mut pass, mut losses) = (Vec::new(), Pass::new(), 0);
    for fault in pending {
        if fault.is_disk_loss() && losses == roles.len() {
            passes.push(std::mem::take(&mut pass));
            roles.shuffle(random);
            losses = 0;
        }
        pass.push((fault, fault.is_disk_loss().then(|| roles[losses])));
        losses += usize::from(fault.is_disk_loss());
    }
    passes.push(pass);
    passes
}

pub(super) struct Nemesis {
    context: Arc<RunContext>,
    servers: Vec<Arc<Server>>,
    /// One for each server, held by the fault that is being injected there. The supervisor leaves a locked server
    /// alone.
    locks: Vec<Mutex<()>>,
    /// The server whose clock is far off. There is only ever one, since the cluster follows a jump of most clocks.
    wrong_clock: Mutex<Option<usize>>,
}

/// One of the two tasks that inject faults concurrently.
struct Injector<'a> {
    id: usize,
    random: SmallRng,
    /// The copies of data directories that were taken for this pass, and are out of date by now.
    copies: &'a [OldCopy],
}

impl Nemesis {
    pub fn new(context: Arc<RunContext>) -> Self {
        let servers = context.cluster.all();
        for (_, server) in servers.iter().enumerate().filter(|(at, _)| has_own_copies(*at)) {
            server.begin_fault("no-links");
        }
        Self {
            context,
            locks: servers.iter().map(|_| Mutex::new(())).collect(),
            servers,
            wrong_clock: Mutex::default(),
        }
    }

    /// Restarts servers that have exited, and fails the run if the reason is unexpected. Never returns.
    pub async fn supervise(&self) {
        loop {
            for (server, lock) in self.servers.iter().zip(&self.locks) {
                let Ok(_lock) = lock.try_lock() else { continue };
                if let Some(status) = server.exit_status() {
                    let (log, address) = (server.log(), &server.address);
                    let last_error =
                        log.lines().rfind(|line| line.starts_with("error: ")).filter(|_| status.code() == Some(1));
                    let last_error = last_error.unwrap_or_default();
                    if !EXPECTED_EXIT_REASONS.iter().any(|reason| last_error.contains(reason)) {
                        self.context.fail(format!("{address} has ended with {status}: {last_error}"));
                    }
                    server.kill();
                }
                if server.pid().is_none() {
                    server.spawn();
                }
            }
            sleep(4 * POLL_INTERVAL).await;
        }
    }

    /// Injects each fault of a pass once, into a healthy cluster. When it returns, all the faults have ended.
    pub async fn inject_pass(&self, pass: Pass, seed: u64) {
        let (mut random, mut copies) = (SmallRng::seed_from_u64(seed), Vec::new());
        for (_, role) in pass.iter().filter(|(fault, _)| *fault == Fault::StaleDirectory) {
            let (at, lock) = self.choose(Fault::StaleDirectory, *role, &mut random, None).await;
            let copy = OldCopy::take(&self.servers[at], random.random());
            drop(lock);
            if copy.age().await {
                copies.push(copy);
            }
        }
        let pending = parking_lot::Mutex::new(pass);
        let inject_until_done = async |mut injector: Injector<'_>| {
            loop {
                sleep(Duration::from_millis(injector.random.random_range(300..1500))).await;
                let Some((fault, role)) = pending.lock().pop().filter(|_| !self.context.has_failed()) else { return };
                if self.inject(fault, role, &mut injector).await {
                    tally(&mut self.context.report.lock().faults, &format!("{fault:?}"));
                }
            }
        };
        let [first, second] =
            [0, 1].map(|id| Injector { id, random: SmallRng::seed_from_u64(random.random()), copies: &copies });
        tokio::join!(inject_until_done(first), inject_until_done(second));
        if let Some(at) = self.wrong_clock.lock().await.take() {
            self.servers[at].end_fault("clock-offset");
        }
        for copy in &copies {
            copy.expect_set_aside(&self.context).await;
        }
    }

    /// Picks a running server that is eligible for the fault and has no other fault, and locks it. `only` restricts the
    /// choice to one server.
    async fn choose(
        &self,
        fault: Fault,
        role: Option<Role>,
        random: &mut SmallRng,
        only: Option<&Arc<Server>>,
    ) -> (usize, MutexGuard<'_, ()>) {
        let is_master =
            role.map_or_else(|| fault != Fault::FlippedBit && random.random_bool(0.25), |role| role == Role::Master);
        let is_eligible = |at: &usize| {
            (self.servers[*at].role == Role::Master) == is_master
                && (fault != Fault::FlippedBit || has_own_copies(*at))
                && only.is_none_or(|only| Arc::ptr_eq(only, &self.servers[*at]))
        };
        let eligible: Vec<_> = (0..self.servers.len()).filter(is_eligible).collect();
        loop {
            let at = *eligible.choose(random).unwrap();
            match self.locks[at].try_lock() {
                Ok(lock) if self.servers[at].pid().is_some() => return (at, lock),
                _ => {}
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Injects one fault and waits until it is over. Returns whether it took effect.
    async fn inject(&self, fault: Fault, role: Option<Role>, injector: &mut Injector<'_>) -> bool {
        // One fault in five outlasts `heal.after`, so that the master replaces the victim's replicas.
        let length = if injector.random.random_bool(0.2) { 4000..6000 } else { 500..2500 };
        let length = Duration::from_millis(injector.random.random_range(length));
        if fault == Fault::PowerLoss {
            let mut locks = Vec::new();
            for lock in &self.locks {
                locks.push(lock.lock().await);
            }
            log_line("PowerLoss");
            return cut_power(&self.servers).await;
        }
        let copy = injector.copies.iter().find(|copy| Some(copy.server.role) == role);
        if fault == Fault::StaleDirectory && copy.is_none() {
            return false;
        }
        let (at, _lock) = self.choose(fault, role, &mut injector.random, copy.map(|copy| &copy.server)).await;
        let (server, random) = (&self.servers[at], &mut injector.random);
        log_line(&format!("{fault:?} for {length:?}, about {}", server.data.file_name().unwrap().display()));
        match fault {
            Fault::Kill => {
                server.kill();
                sleep(length).await;
            }
            Fault::Pause if server.exit_status().is_some() => return false,
            Fault::Pause => {
                server.set_stalled(true);
                sleep(length).await;
                server.set_stalled(false);
            }
            Fault::Isolation | Fault::Partition | Fault::OneWayPackets | Fault::OneWayCalls | Fault::LostReplies => {
                let network = &self.context.network;
                network.cut(injector.id, self.cuts(fault, at, random));
                sleep(length).await;
                if fault == Fault::LostReplies || random.random() {
                    network.lose_held();
                    sleep(POLL_INTERVAL).await;
                }
                network.cut(injector.id, Vec::new());
            }
            Fault::ClockJump | Fault::WrongClockAtStart => {
                let mut wrong_clock = self.wrong_clock.lock().await;
                if let Some(earlier) = wrong_clock.replace(at) {
                    self.servers[earlier].end_fault("clock-offset");
                    sleep(CLOCK_PAUSE).await;
                }
                // Only a clock that is ahead expires cells, so that is the likelier one.
                let sign = if random.random_bool(0.75) { 1 } else { -1 };
                let offset_ms = sign * random.random_range(CLOCK_OFFSET_BITS).exp2() as i64;
                log_line(&format!("its clock is off by {} s", offset_ms / 1000));
                if fault == Fault::WrongClockAtStart {
                    server.kill();
                }
                server.begin_fault_of("clock-offset", offset_ms);
                if fault == Fault::WrongClockAtStart {
                    server.spawn();
                }
                sleep(length).await;
            }
            Fault::StoreOutage => {
                let _cut = self.context.store.cut(0..self.servers.len(), link_fault(random));
                sleep(length).await;
            }
            Fault::StoreCutOff => {
                let _cut = self.context.store.cut([at], link_fault(random));
                sleep(length + STORE_NOTICE_TIME).await;
            }
            Fault::TornWrite => return cut_power(std::slice::from_ref(server)).await,
            Fault::FailedSync => {
                server.begin_fault("failed-sync");
                poll_until(HANG_TIME / 2, || !server.faults().join("failed-sync").exists()).await;
                return !server.end_fault("failed-sync");
            }
            Fault::HungDisk => {
                server.begin_fault("hung-disk");
                sleep(HANG_TIME).await;
                server.end_fault("hung-disk");
            }
            Fault::FullDisk => {
                server.fill_disk();
                sleep(length).await;
                server.end_fault("disk-size");
            }
            Fault::FlippedBit => {
                let at_rest = server.table_files().choose(random).is_some_and(|file| flip_bit(file, random.random()));
                server.begin_fault("flipped-bit");
                poll_until(length, || !server.faults().join("flipped-bit").exists()).await;
                return !server.end_fault("flipped-bit") || at_rest;
            }
            Fault::WipedDisk => {
                server.kill();
                fs::remove_dir_all(&server.data).unwrap();
            }
            Fault::DamagedLog => {
                server.kill();
                // Damage to the very last write cannot be told from a torn one, and so is left out.
                let segments = files_in(server.data.join("log"));
                return match segments[..segments.len().saturating_sub(3)].choose(random) {
                    Some(segment) => flip_bit(segment, random.random()),
                    None => segments.first().is_some_and(|segment| flip_bit(segment, random.random_range(0..40))),
                };
            }
            Fault::StaleDirectory => copy.expect("it has been checked").put_back(),
            Fault::PowerLoss => unreachable!("it has no one victim"),
        }
        true
    }

    fn cuts(&self, fault: Fault, victim: usize, random: &mut SmallRng) -> Vec<Cut> {
        let (all, victim) = ((0..self.servers.len()).map(Host::Server), Host::Server(victim));
        if fault == Fault::LostReplies {
            return all.map(|server| Cut::Packets(server, Host::Clients)).collect();
        }
        let near_share = match fault {
            Fault::Isolation => 0.0,
            Fault::Partition => 0.4,
            _ => 0.2,
        };
        let (near, far): (Vec<_>, Vec<_>) = all.partition(|host| *host == victim || random.random_bool(near_share));
        let is_outward = random.random();
        let one_way = far.iter().map(|&other| if is_outward { (victim, other) } else { (other, victim) });
        match fault {
            Fault::OneWayPackets => one_way.map(|(from, to)| Cut::Packets(from, to)).collect(),
            Fault::OneWayCalls => one_way.map(|(from, to)| Cut::Calls(from, to)).collect(),
            _ => {
                let pairs = near.iter().flat_map(|&a| far.iter().map(move |&b| (a, b)));
                pairs.flat_map(|(a, b)| [Cut::Packets(a, b), Cut::Packets(b, a)]).collect()
            }
        }
    }
}

fn link_fault(random: &mut SmallRng) -> LinkFault {
    if random.random() { LinkFault::Refusing } else { LinkFault::Silent }
}

/// Whether a server keeps real copies of SSTs. The others' local files are hard links into the store, so a bit that
/// flipped there would flip in the store too.
fn has_own_copies(server: usize) -> bool {
    server.is_multiple_of(2)
}

async fn cut_power(servers: &[Arc<Server>]) -> bool {
    servers.iter().for_each(|server| server.begin_fault("power-loss"));
    poll_until(HANG_TIME, || servers.iter().all(|server| server.pid().is_none() || server.exit_status().is_some()))
        .await;
    for server in servers {
        server.kill();
        server.end_fault("power-loss");
    }
    true
}
