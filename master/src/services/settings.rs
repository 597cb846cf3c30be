//! The handlers of `terrace config`, which change the settings in the catalog and ask every node what is in force.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use terrace_common::{ClusterId, ClusterVersion, Error, NodeId, Result, text};
use terrace_env::time::{sleep, timeout};
use terrace_proto::cluster::node_settings_client::NodeSettingsClient;
use terrace_proto::cluster::server_record::State;
use terrace_proto::cluster::{Catalog, DescribeNodeSettingsRequest, Header};
use terrace_proto::v1;

use crate::active::ActiveMaster;
use crate::catalog;
use crate::plan::ClusterView;

/// How long a node may take to hear of a change and to answer. A region server hears of it within half a second.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause before the second attempt to call a node. The first may use a connection to its previous process.
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// A replica takes about 1 MiB and some CPU time however small it is, so a `split.size` that would give each server more
/// than this many is taken for a mistake. Splits cannot be undone by unsetting it.
const MAX_REPLICAS_PER_SERVER: u64 = 10_000;

pub(super) async fn change(active: Arc<ActiveMaster>, request: v1::ChangeSettingsRequest) -> Result<v1::Settings> {
    let v1::ChangeSettingsRequest { request_id, set, unset } = request;
    require_version(&active)?;
    if set.is_empty() && unset.is_empty() {
        return Err(Error::invalid("no setting is given"));
    }
    active.state.wait_for_first_heartbeats().await;
    let rules = active.state.setting_rules();
    let edit = |catalog: &mut Catalog| {
        let split_bytes_before = rules.resolve(&catalog.settings).0.split_bytes;
        for key in &unset {
            if catalog.settings.remove(key).is_none() {
                rules.check(key, None)?;
                return Err(Error::not_found(format!("{key} is not set for the cluster")));
            }
        }
        for (key, value) in &set {
            rules.check(key, Some(value))?;
            catalog.settings.insert(key.clone(), value.trim().to_owned());
        }
        let split_bytes = rules.resolve(&catalog.settings).0.split_bytes;
        if split_bytes < split_bytes_before {
            active.state.with_view(|view| check_split_size(view, split_bytes))?;
        }
        Ok(())
    };
    active.writer.edit_once(request_id, edit).await?;
    let mut described = describe(active).await?;
    described.settings.retain(|setting| set.contains_key(&setting.key) || unset.contains(&setting.key));
    Ok(described)
}

fn check_split_size(ClusterView { map, catalog, now, .. }: ClusterView, split_bytes: u64) -> Result<()> {
    let tables = catalog.tables.values();
    let replicas = tables.map(|it| map.table_bytes(catalog::table_id(it)) / split_bytes * u64::from(it.replicas));
    let per_server = replicas.sum::<u64>() / map.up_servers(now).len().max(1) as u64;
    if per_server > MAX_REPLICAS_PER_SERVER {
        return Err(Error::invalid(format!(
            "bad split.size: regions of {} would give each server at least {per_server} replicas, and the limit is \
             {MAX_REPLICAS_PER_SERVER}",
            text::format_size(split_bytes)
        )));
    }
    Ok(())
}

pub(super) async fn describe(active: Arc<ActiveMaster>) -> Result<v1::Settings> {
    require_version(&active)?;
    active.state.wait_for_first_heartbeats().await;
    let catalog = active.state.catalog();
    let nodes = nodes(&active, &catalog);
    let answers = join_all(nodes.iter().map(|(address, node)| ask(&active, &catalog, *node, address))).await;

    let mut described = v1::Settings::default();
    for (address, answer) in nodes.into_keys().zip(answers) {
        match answer {
            Some(settings) => settings.into_iter().for_each(|it| add(&mut described.settings, it, &address)),
            None => described.silent_servers.push(address),
        }
    }
    for (key, value) in &catalog.settings {
        entry(&mut described.settings, key).cluster_value = Some(value.clone());
    }
    described.settings.sort_by(|a, b| a.key.cmp(&b.key));
    Ok(described)
}

fn require_version(active: &ActiveMaster) -> Result<()> {
    catalog::cluster_version(&active.state.catalog()).require(ClusterVersion::V2, "'terrace config'")
}

/// Every master and region server by its address, with the id of the node that is up there.
fn nodes(active: &ActiveMaster, catalog: &Catalog) -> BTreeMap<String, Option<NodeId>> {
    let mut nodes = BTreeMap::new();
    let up = active.state.with_view(|view| view.map.up_servers(view.now));
    for (&node, server) in catalog.servers.iter().filter(|(_, server)| server.state() != State::Removed) {
        let known: &mut Option<NodeId> = nodes.entry(server.address.clone()).or_default();
        *known = known.or(up.contains(&NodeId(node)).then_some(NodeId(node)));
    }
    let masters = active.state.other_masters();
    nodes.extend(masters.iter().map(|master| (active.node.address_of(master), Some(NodeId(master.node_id)))));
    nodes.insert(active.node.address().to_owned(), Some(active.node.id()));
    nodes
}

/// `None` if the node is down, or does not have the catalog's settings in time.
async fn ask(
    active: &ActiveMaster,
    catalog: &Catalog,
    node: Option<NodeId>,
    address: &str,
) -> Option<Vec<v1::Setting>> {
    let mut client = NodeSettingsClient::new(active.steps.channel(node?, address).ok()?);
    let header = Some(Header::new(Some(ClusterId(catalog.cluster_id)), node?));
    let request = DescribeNodeSettingsRequest { header, catalog_version: catalog.version };
    let call = async {
        if let Ok(reply) = client.describe(request).await {
            return Some(reply);
        }
        sleep(RETRY_PAUSE).await;
        client.describe(request).await.ok()
    };
    Some(timeout(ANSWER_TIMEOUT, call).await.ok()??.into_inner().settings)
}

/// Adds one node's setting to `all`, where servers that agree share a value.
fn add(all: &mut Vec<v1::Setting>, setting: v1::Setting, address: &str) {
    let merged = entry(all, &setting.key);
    merged.needs_restart = setting.needs_restart;
    for value in setting.values {
        let is_same = |other: &v1::SettingValue| {
            (&other.value, other.source, &other.limited_by) == (&value.value, value.source, &value.limited_by)
        };
        match merged.values.iter().position(is_same) {
            Some(at) => merged.values[at].servers.push(address.to_owned()),
            None => merged.values.push(v1::SettingValue { servers: vec![address.to_owned()], ..value }),
        }
    }
}

fn entry<'a>(all: &'a mut Vec<v1::Setting>, key: &str) -> &'a mut v1::Setting {
    let at = all.iter().position(|setting| setting.key == key).unwrap_or_else(|| {
        all.push(v1::Setting { key: key.to_owned(), ..v1::Setting::default() });
        all.len() - 1
    });
    &mut all[at]
}

#[cfg(test)]
mod tests {
    use terrace_common::RegionId;

    use super::*;
    use crate::plan::simulation::Cluster;

    #[test]
    fn a_split_size_that_would_swamp_the_servers_with_regions_is_refused() {
        let mut cluster = Cluster::new([""; 3]);
        cluster.add_region(0, true, &[0, 1, 2]);
        cluster.map.region_mut(RegionId(0)).unwrap().slow_bytes = 1 << 40;
        check_split_size(cluster.view(), 1 << 30).unwrap();
        let refusal = check_split_size(cluster.view(), 4 << 20).unwrap_err();
        assert!(refusal.message().contains("at least 262144 replicas"), "{refusal}");
    }
}
