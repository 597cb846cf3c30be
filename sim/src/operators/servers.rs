//! Drains, adds and removes servers, changes the cluster's settings, and raises its version.

use std::time::Duration;

use terrace_client::ServerState;
use terrace_common::text::parse_size;
use terrace_env::time::sleep;

use super::operator::{NEEDS_VERSION_2, Operator};
use crate::{Role, Server, checks};

/// Each is set to half or twice what the servers started with.
const SIZES: [&str; 5] = ["cache.size", "memtable.size", "fast.capacity", "raft.log_size", "split.size"];
const OTHER_SETTINGS: [(&str, &str); 6] = [
    ("balance.enabled", "false"),
    ("balance.enabled", "true"),
    ("flush.concurrency", "1"),
    ("compaction.concurrency", "1"),
    ("store.background_requests", "4"),
    ("request.memory", "1MiB"),
];
/// The masters refuse a size that looks like a forgotten unit, and the plan's sizes are tiny.
const REFUSED_SIZE: &str = "bad ";
const NO_SERVER: &str = "there is no server";
const CANNOT_DRAIN: &str = "cannot drain";
const START_POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, Clone, Copy)]
enum Action {
    Drain,
    AddOrRemove,
    ChangeSetting,
    Upgrade,
}

struct Fleet {
    operator: Operator,
    /// A server that the nemesis does not know, so that only this operator starts and stops it.
    added: Option<Server>,
    servers_added: u32,
}

pub(super) async fn run(mut operator: Operator) {
    let mut actions = operator.draw_actions(&[Action::ChangeSetting]);
    if operator.context.plan.cluster_version == 1 {
        actions.extend(operator.draw_actions(&[Action::Upgrade]));
    }
    if !operator.context.plan.is_standalone() {
        actions.extend(operator.draw_actions(&[Action::Drain, Action::AddOrRemove]));
    }
    let share = operator.pick(&[0.05, 0.2]).unwrap();
    let mut fleet = Fleet { operator, added: None, servers_added: 0 };
    while fleet.operator.next_turn(share).await {
        match fleet.operator.pick(&actions) {
            Some(Action::Drain) => fleet.drain().await,
            Some(Action::AddOrRemove) if fleet.added.is_none() => fleet.add().await,
            Some(Action::AddOrRemove) => fleet.remove().await,
            Some(Action::ChangeSetting) => fleet.change_setting().await,
            Some(Action::Upgrade) => fleet.upgrade().await,
            None => None,
        };
    }
    fleet.finish().await;
}

/// Each action returns `None` if it does not apply, or a call has failed.
impl Fleet {
    async fn drain(&mut self) -> Option<()> {
        let client = self.operator.client.clone();
        let address = self.operator.pick(&client.list_servers().await.ok()?)?.address;
        let races = [NO_SERVER, CANNOT_DRAIN, "has been cancelled"];
        self.operator.call("drain a server", &address, &races, client.drain_server(&address)).await;
        self.operator.next_turn(1.0).await;
        self.operator.insist("cancel a drain", &[NO_SERVER], || client.cancel_drain(&address)).await
    }

    async fn add(&mut self) -> Option<()> {
        self.servers_added += 1;
        let arguments = self.operator.context.cluster.region_servers()[0].arguments.lock().clone();
        let server = Server::new(Role::RegionServer, &format!("added{}", self.servers_added), arguments);
        // A server exits if it cannot use the store at its start.
        while !(server.is_serving() && self.is_listed(&server).await) {
            if !server.is_running() {
                server.spawn();
            }
            sleep(START_POLL_INTERVAL).await;
        }
        self.operator.context.count("operator: add a server");
        self.added = Some(server);
        Some(())
    }

    /// A server serves even if no master has accepted it yet. Its registration could then commit after its removal.
    async fn is_listed(&self, server: &Server) -> bool {
        let listed = self.operator.client.list_servers().await;
        listed.is_ok_and(|listed| listed.iter().any(|listed| listed.address == server.address))
    }

    /// A removal that is under way cannot be taken back, so this goes on until it is done or refused.
    async fn remove(&mut self) -> Option<()> {
        let (operator, server) = (&self.operator, self.added.as_ref()?);
        let remove = || operator.client.remove_server(&server.address);
        let is_removed = operator.insist("remove a server", &[NO_SERVER, CANNOT_DRAIN], remove).await.is_some();
        let listed = operator.insist("list the servers", &[], || operator.client.list_servers()).await?;
        if listed.iter().any(|listed| listed.address == server.address) {
            assert!(!is_removed, "{:?} has been removed, and is still listed", server.host);
            return None;
        }
        server.kill();
        operator.context.count("operator: remove a server");
        self.added.take().map(drop)
    }

    async fn change_setting(&mut self) -> Option<()> {
        let operator = &mut self.operator;
        let plan = &operator.context.plan;
        let sizes = SIZES.into_iter().filter_map(|key| Some((key, parse_size(plan.setting(key)?).ok()?)));
        let mut choices =
            Vec::from_iter(sizes.flat_map(|(key, size)| [size / 2, size * 2].map(|it| (key, it.to_string()))));
        choices.extend(OTHER_SETTINGS.map(|(key, value)| (key, value.to_owned())));
        let (key, value) = operator.pick(&choices)?;
        let (subject, set) = (format!("{key}={value}"), operator.client.set_settings([(key, &value)]));
        let settings =
            operator.call("change a setting", &subject, &[NEEDS_VERSION_2, REFUSED_SIZE], set).await.done()?;
        assert!(settings.get(key).is_some_and(|it| it.cluster_value.is_some()), "{subject} is not set: {settings:?}");
        Some(())
    }

    async fn upgrade(&mut self) -> Option<()> {
        checks::allow_version_2();
        let (operator, races) = (&self.operator, ["cannot finish the upgrade"]);
        let status = operator.call("finish the upgrade", "", &races, operator.client.finish_upgrade()).await.done()?;
        assert_eq!(status.cluster_version, 2, "the upgrade is finished");
        Some(())
    }

    /// Leaves the cluster with the servers that it began with.
    async fn finish(mut self) {
        let client = self.operator.client.clone();
        // A drain whose outcome was unknown may have arrived after it was cancelled.
        for server in self.operator.insist("list the servers", &[], || client.list_servers()).await.unwrap() {
            if server.state == ServerState::Draining {
                self.operator.insist("cancel a drain", &[NO_SERVER], || client.cancel_drain(&server.address)).await;
            }
        }
        while self.added.is_some() && self.remove().await.is_none() {
            sleep(START_POLL_INTERVAL).await;
        }
    }
}
