//! Connecting while name lookups are slow or fail.

use std::convert::Infallible;
use std::time::Duration;

use terrace_env::net;
use terrace_env::sim::{self, Names};
use tokio::io::AsyncReadExt;

use crate::Client;

#[test]
fn connecting_outlasts_a_slow_lookup_and_tries_every_address() {
    sim::run(1, connect_by_name());
}

async fn connect_by_name() {
    let names = sim::shared::<Names>();
    let listener = net::listen(&[([127, 0, 0, 2], 7400).into()]).await.unwrap();
    // A server that takes the call and never answers is enough for `connect`.
    tokio::spawn(async move {
        let (mut socket, _) = listener.accept().await.unwrap();
        socket.read_to_end(&mut Vec::new()).await.ok();
        std::future::pending::<Infallible>().await
    });
    names.set_host("db.test", &[[127, 0, 0, 1].into(), [127, 0, 0, 2].into()], Duration::from_secs(10));
    Client::connect("db.test:7400").await.unwrap();

    names.set_host("gone.test", &[], Duration::from_secs(10));
    let error = Client::connect("gone.test:7400").await.unwrap_err();
    assert!(error.message().contains("cannot look up gone.test: the name is not known"), "{error}");
}
