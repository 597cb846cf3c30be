//! What the audit line of each public call names as its object. A call cannot be served without an entry here.
//!
//! An object holds names, ids and settings. It never holds a row key, a token's hash or the credentials in a URL.

use std::time::Duration;

use terrace_common::text::{format_duration, format_moment, quote};
use terrace_proto::v1;

pub(super) trait Audited {
    /// If false, the call gets a line only when it is refused.
    const IS_ADMINISTRATIVE: bool;

    /// Empty if the call is about the whole cluster.
    fn object(&self) -> String;
}

macro_rules! audited {
    ($is_administrative:literal: $($request:ident => $object:expr;)+) => {$(
        impl Audited for v1::$request {
            const IS_ADMINISTRATIVE: bool = $is_administrative;

            fn object(&self) -> String {
                let object: fn(&Self) -> String = $object;
                object(self)
            }
        }
    )+};
}

// Clients and monitors make these calls all the time, and they need no more than the read right.
audited! { false:
    StatusRequest => |_| String::new();
    DescribeTableRequest => |it| table(&it.name);
    ListTablesRequest => |_| String::new();
    ListDroppedTablesRequest => |_| String::new();
    ListRegionsRequest => |it| table(&it.table);
    ListStandbysRequest => |_| String::new();
    // It needs the admin right, but a source makes it every second. `AcceptStandby` has logged that source.
    FeedStandbyRequest => |it| table(&it.table);
    ListServersRequest => |_| String::new();
    ListSnapshotsRequest => |_| String::new();
    StartChangesRequest => |it| table(&it.table);
    ListSchedulesRequest => |_| String::new();
    DescribeUpgradeRequest => |_| String::new();
    DescribeSettingsRequest => |_| String::new();
    DescribeUsageRequest => |_| String::new();
    ListNamespacesRequest => |_| String::new();
}

audited! { true:
    CreateTableRequest => |it| table(&it.name) + replacing(it.replace);
    AlterTableRequest => |it| table(&it.name) + &it.replicas.map(|count| format!(", replicas {count}")).unwrap_or_default() + &history(it.history_ms);
    DropTableRequest => |it| table(&it.name);
    RestoreTableRequest => |it| format!("{} at {} as {}", table(&it.table), format_moment(it.at_ms), table(&it.new_table));
    UndropTableRequest => |it| dropped(&it.table, it.dropped_id) + &new_name(&it.new_name);
    RenameTableRequest => |it| table(&it.table) + &new_name(&it.new_name);
    PurgeTableRequest => |it| dropped(&it.table, it.dropped_id);
    SplitRegionsRequest => |it| table(&it.table);
    MergeRegionsRequest => |it| format!("regions {} and {}", it.first_id, it.second_id);
    MoveRegionRequest => |it| format!("region {} to {}", it.region_id, server(&it.to));
    VerifyRegionRequest => |it| table(&it.table);
    SalvageRegionRequest => |it| format!("region {}{}", it.region_id, if it.apply { "" } else { ", plan only" });
    DrainServerRequest => |it| format!("{}{}", server(&it.address), if it.cancel { ", cancel" } else { "" });
    RemoveServerRequest => |it| server(&it.address);
    CreateSnapshotRequest => |it| format!("{} of {}", snapshot(&it.name), table(&it.table));
    RestoreSnapshotRequest => |it| format!("{}{} as {}", snapshot(&it.name), store("from", &it.from), table(&it.new_table)) + replacing(it.replace);
    ExportSnapshotRequest => |it| format!("{}{}", snapshot(&it.name), store("to", &it.to));
    DeleteSnapshotRequest => |it| snapshot(&it.name);
    SetScheduleRequest => |it| format!("{}{}, every {} ms, keep {}", table(&it.table), store("to", &it.to), it.every_ms, it.keep);
    RemoveScheduleRequest => |it| table(&it.table) + &store("to", &it.to);
    ListBackupsRequest => |it| format!("backups{}", store("in", &it.from));
    VerifyBackupRequest => |it| format!("backup {}{}", quote(&it.name), store("in", &it.from));
    DeleteBackupRequest => |it| format!("backup {}{}", quote(&it.name), store("in", &it.from));
    CleanBackupsRequest => |it| format!("backups{}", store("in", &it.from));
    FinishUpgradeRequest => |_| String::new();
    ChangeSettingsRequest => changed_keys;
    CreateStandbyRequest => |it| table(&it.table) + &store("to", &it.to);
    PromoteStandbyRequest => |it| table(&it.table) + if it.force { ", forced" } else { "" };
    RemoveStandbyRequest => |it| table(&it.table);
    AcceptStandbyRequest => |it| format!("{} of cluster {:016x}", table(&it.table), it.source_cluster_id);
    AcceptClockRequest => |it| server(&it.address);
    ResetClocksRequest => |it| table(&it.table);
    CreateTokenRequest => new_token;
    CreateExpiringTokenRequest => |it| it.token.as_ref().map(new_token).unwrap_or_default();
    RevokeTokenRequest => |it| format!("token {}", quote(&it.name));
    ListTokensRequest => |_| String::new();
    SetQuotaRequest => new_quota;
    RemoveQuotaRequest => |it| it.holder.clone().unwrap_or_default().to_string();
    ListQuotasRequest => |_| String::new();
    SetNamespaceRequest => |it| namespace(it.namespace.as_ref().map_or("", |namespace| &namespace.name));
    DropNamespaceRequest => |it| namespace(&it.name);
}

fn table(name: &str) -> String {
    format!("table {}", quote(name))
}

fn dropped(name: &str, id: u64) -> String {
    if id == 0 { table(name) } else { format!("{} with id {id}", table(name)) }
}

fn new_name(name: &str) -> String {
    if name.is_empty() { String::new() } else { format!(" as {}", table(name)) }
}

fn history(length_ms: Option<u64>) -> String {
    length_ms.map(|ms| format!(", history {}", format_duration(Duration::from_millis(ms)))).unwrap_or_default()
}

fn replacing(replace: bool) -> &'static str {
    if replace { ", replacing it" } else { "" }
}

fn namespace(name: &str) -> String {
    format!("namespace {}", quote(name))
}

fn snapshot(name: &str) -> String {
    format!("snapshot {}", quote(name))
}

fn server(address: &str) -> String {
    format!("server {}", quote(address))
}

/// Leaves out a URL's user, password, query and fragment.
fn store(preposition: &str, url: &str) -> String {
    if url.is_empty() {
        return String::new();
    }
    let (scheme, rest) = url.split_at(url.find("://").map_or(0, |at| at + 3));
    let place = match rest.rsplit_once('@') {
        // The `@` may be in the query, or the `?` in the password.
        Some((before, _)) if before.contains(['?', '#']) => "",
        Some((_, after)) => after,
        None => rest,
    };
    format!(" {preposition} {}", quote([scheme, place.split(['?', '#']).next().unwrap_or_default()].concat()))
}

/// Leaves the values out, since a refused one may be a secret that was given to the wrong command.
fn changed_keys(request: &v1::ChangeSettingsRequest) -> String {
    /// More than there are.
    const MAX_KEYS: usize = 50;
    let keys = request.set.keys().map(|key| ("set", key)).chain(request.unset.iter().map(|key| ("unset", key)));
    keys.take(MAX_KEYS).map(|(change, key)| format!("{change} {}", quote(key))).collect::<Vec<_>>().join(", ")
}

fn new_token(request: &v1::CreateTokenRequest) -> String {
    /// More would not fit into a line.
    const MAX_GRANTS: usize = 50;
    let describe = |grant: &v1::Grant| {
        let right = grant.right().as_str_name().trim_start_matches("RIGHT_").to_lowercase();
        format!(", {right} {}", quote(&grant.tables))
    };
    let grants: String = request.grants.iter().take(MAX_GRANTS).map(describe).collect();
    format!("token {}{grants}", quote(&request.name))
}

fn new_quota(request: &v1::SetQuotaRequest) -> String {
    let v1::QuotaLimits { reads, writes, bytes } = request.limits.unwrap_or_default();
    let describe = |(name, limit): (&str, Option<u64>)| match limit? {
        u64::MAX => Some(format!(", {name} none")),
        limit => Some(format!(", {name} {limit}")),
    };
    let limits: String =
        [("reads", reads), ("writes", writes), ("bytes", bytes)].into_iter().filter_map(describe).collect();
    format!("{}{limits}", request.holder.clone().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_logged_without_its_credentials() {
        for (url, logged) in [
            ("/backups", " to '/backups'"),
            ("s3://key:se/cr@et@bucket/path", " to 's3://bucket/path'"),
            ("az://container/path?sig=secret", " to 'az://container/path'"),
            ("s3://bucket?password=se@cret", " to 's3://'"),
        ] {
            assert_eq!(store("to", url), logged);
        }
    }
}
