//! The gRPC services. Nearly every call needs the active master, and is cancelled if that master's term ends.

mod attributes;
mod audit;
mod backups;
mod changes;
mod clocks;
mod coordination;
mod history;
mod namespaces;
mod public;
mod quotas;
mod regions;
mod replicas;
mod schedules;
mod servers;
mod service;
mod settings;
mod snapshots;
mod standbys;
mod status;
mod tables;
mod tokens;
mod upgrade;
mod usage;

use std::sync::Arc;

use terrace_proto::cluster::coordination_server::CoordinationServer;
use terrace_proto::v1::admin_server::AdminServer;
use terrace_proto::v1::history_server::HistoryServer;
use terrace_proto::v1::operations_server::OperationsServer;
use terrace_proto::v1::quotas_server::QuotasServer;
use terrace_proto::v1::standbys_server::StandbysServer;
use terrace_proto::v1::tokens_server::TokensServer;
use tonic::service::RoutesBuilder;

use crate::context::MasterContext;
pub(crate) use attributes::check_for_table as check_attributes;
pub(crate) use quotas::check_room;
pub(crate) use replicas::{check_count as check_replica_count, wait_for_servers};
use service::Service;
pub(crate) use snapshots::create_and_edit as create_snapshot;

/// A server's first heartbeat reports the keys of all its regions, and a server whose heartbeat is refused counts as down.
/// This is room for 16,000 regions whose keys are as long as they can be. Only nodes reach the service.
const MAX_HEARTBEAT_BYTES: usize = 1 << 30;

/// Adds the master's services to `routes`, which erases their types. So tonic's servers are compiled in this crate only.
pub(crate) fn add(routes: &mut RoutesBuilder, context: &Arc<MasterContext>) {
    let service = || Service(context.clone());
    routes.add_service(AdminServer::new(service()));
    routes.add_service(HistoryServer::new(service()));
    routes.add_service(OperationsServer::new(service()));
    routes.add_service(QuotasServer::new(service()));
    routes.add_service(StandbysServer::new(service()).max_decoding_message_size(terrace_proto::MAX_REQUEST_BYTES));
    routes.add_service(TokensServer::new(service()));
    routes.add_service(CoordinationServer::new(service()).max_decoding_message_size(MAX_HEARTBEAT_BYTES));
}
