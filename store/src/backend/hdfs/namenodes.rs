//! Leaves a NameNode that has fallen silent.
//!
//! The library has no timeout for a call to a NameNode. It turns to the next one of a nameservice only after an error, and
//! a new client begins with the first. So a request that takes long starts a *search*, which asks the current connection for
//! the status of `/`. If that stays unanswered too, new clients ask, each beginning with another NameNode, and the first
//! that is answered replaces the current one. With a single NameNode, that replaces a connection which has died.

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::select_ok;
use hdfs_native::{Client, ClientBuilder, HdfsError, Result};
use terrace_env::task::blocking;
use terrace_env::time::{sleep, timeout};
use tokio::sync::{Semaphore, watch};
use url::Url;

use super::readers::Readers;
use crate::backend::connect::Variables;

/// A request that takes this long starts a search, and a search that gets no answer in this time tries new clients. A search
/// costs a healthy NameNode one cheap call.
const SUSPICION_DELAY: Duration = Duration::from_secs(1);
/// A NameNode that has only paused answers the new client and the current one at about the same time. The current one
/// gets this much longer, since replacing it fails its requests.
const GRACE_PERIOD: Duration = Duration::from_millis(250);
/// Limits how often connections are opened while all NameNodes are silent.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(5);

/// These take the place of the values in Hadoop's configuration files.
const SETTINGS: [(&str, &str); 5] = [
    // By default the library retries for minutes. Our own timeout would fire first, and hide the cause.
    ("dfs.client.failover.max.attempts", "3"),
    ("dfs.client.failover.sleep.base.millis", "50"),
    // How long a DataNode may be silent before a read turns to another. A user's read has 5 s in all.
    ("dfs.client.socket-timeout", "2000"),
    // A pipeline that loses a DataNode gets another, or fails. By default one of two replicas would go on with a single one.
    ("dfs.client.block.write.replace-datanode-on-failure.policy", "ALWAYS"),
    ("dfs.client.block.write.replace-datanode-on-failure.best-effort", "false"),
];
/// The provider for observers asks every NameNode in turn, a silent one too, and may answer from stale state.
const PROXY_PROVIDER: &str = "org.apache.hadoop.hdfs.server.namenode.ha.ConfiguredFailoverProxyProvider";

/// A client of the library, and the readers that depend on it.
pub(super) struct Connection {
    pub client: Client,
    pub readers: Readers,
}

pub(super) struct NameNodes {
    url: Url,
    /// The ids of the nameservice's NameNodes. Empty if the URL names one NameNode, or the ids could not be read.
    ids: Vec<String>,
    current: watch::Sender<Arc<Connection>>,
    search: Arc<Semaphore>,
}

impl NameNodes {
    /// Sends no request.
    pub fn new(url: &Url, variables: &Variables) -> Result<Arc<Self>> {
        let ids = configured_ids(url, variables).unwrap_or_default();
        let current = watch::Sender::new(connect(url, &ids, 0)?);
        Ok(Arc::new(Self { url: url.clone(), ids, current, search: Arc::new(Semaphore::new(1)) }))
    }

    pub fn url(&self) -> &Url {
        &self.url
    }

    pub fn current(&self) -> Arc<Connection> {
        self.current.borrow().clone()
    }

    /// Runs a request that uses `connection`, and fails it if that connection is replaced.
    pub async fn supervise<T>(
        self: &Arc<Self>,
        connection: &Arc<Connection>,
        request: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let replaced = async {
            let mut current = self.current.subscribe();
            while Arc::ptr_eq(&current.borrow_and_update(), connection) {
                if timeout(SUSPICION_DELAY, current.changed()).await.is_err() {
                    self.start_search();
                }
            }
        };
        tokio::select! {
            biased;
            outcome = request => outcome,
            () = replaced => Err(HdfsError::OperationFailed("the NameNode fell silent".into())),
        }
    }

    /// The search is a task, so that it outlasts the request that started it.
    fn start_search(self: &Arc<Self>) {
        let Ok(only_search) = self.search.clone().try_acquire_owned() else { return };
        let namenodes = self.clone();
        tokio::spawn(async move {
            if let Ok(Some(found)) = timeout(SEARCH_TIMEOUT, namenodes.search()).await {
                tracing::warn!("a NameNode of {} is silent, so requests go over a new connection", namenodes.url);
                namenodes.current.send_replace(found);
            }
            drop(only_search);
        });
    }

    /// `None` if the current connection is not silent. After an error the library finds another NameNode by itself.
    async fn search(self: &Arc<Self>) -> Option<Arc<Connection>> {
        let mut current = pin!(ping(self.current()));
        let replacement = async {
            sleep(SUSPICION_DELAY).await;
            let candidates = (0..self.ids.len().max(1)).map(|first| {
                let namenodes = self.clone();
                let connected = blocking(move || Ok(connect(&namenodes.url, &namenodes.ids, first)));
                let stopped = |error: terrace_common::Error| HdfsError::OperationFailed(error.to_string());
                async move { ping(connected.await.map_err(stopped)??).await }.boxed()
            });
            let found = select_ok(candidates).await.ok().map(|(found, _)| found);
            sleep(GRACE_PERIOD).await;
            found
        };
        tokio::select! {
            biased;
            _ = &mut current => None,
            found = replacement => found,
        }
    }
}

/// Only the active NameNode answers this, and it needs no permission.
async fn ping(connection: Arc<Connection>) -> Result<Arc<Connection>> {
    let answer = connection.client.get_file_info("/").await;
    answer.map(|_| connection)
}

/// A client that begins with the NameNode `ids[first]`. Without a choice of ids, as when one name stands for all NameNodes, it
/// begins with a random one, so that one of the next searches succeeds.
fn connect(url: &Url, ids: &[String], first: usize) -> Result<Arc<Connection>> {
    let mut settings = Vec::from(SETTINGS.map(|(key, value)| (key.to_owned(), value.to_owned())));
    if let Some(service) = url.host_str() {
        settings.push((format!("dfs.client.failover.proxy.provider.{service}"), PROXY_PROVIDER.to_owned()));
        settings.push((format!("dfs.client.failover.random.order.{service}"), (ids.len() < 2).to_string()));
        if !ids.is_empty() {
            settings.push((format!("dfs.ha.namenodes.{service}"), [&ids[first..], &ids[..first]].concat().join(",")));
        }
    }
    let client = ClientBuilder::new().with_url(url.as_str()).with_config(settings).build()?;
    Ok(Arc::new(Connection { client, readers: Readers::default() }))
}

/// Reads `dfs.ha.namenodes.NAMESERVICE` from the files that the library reads. It does not reveal what it finds there.
fn configured_ids(url: &Url, variables: &Variables) -> Option<Vec<String>> {
    let key = format!("dfs.ha.namenodes.{}", url.host_str().filter(|_| url.port().is_none())?);
    let home = || Some(PathBuf::from(variables.get("HADOOP_HOME")?).join("etc/hadoop"));
    let directory = variables.get("HADOOP_CONF_DIR").map(PathBuf::from).or_else(home)?;
    ["hdfs-site.xml", "core-site.xml"].into_iter().find_map(|file| {
        let text = terrace_env::fs::read_to_string(directory.join(file)).ok()?;
        let document = roxmltree::Document::parse(&text).ok()?;
        let mut properties = document.root_element().children().rev();
        let ids = properties.find_map(|property| {
            let field = |tag: &str| property.children().find(|child| child.has_tag_name(tag))?.text();
            field("value").filter(|_| field("name") == Some(&key))
        })?;
        Some(ids.split(',').map(|id| id.trim().to_owned()).collect())
    })
}
