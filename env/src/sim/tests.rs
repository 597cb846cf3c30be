use std::io::ErrorKind;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Simulation;
use crate::random::random_id;
use crate::time::{Instant, sleep, uptime_ms, wall_clock_ms};
use crate::{net, task, thread};

#[tokio::test(start_paused = true)]
async fn a_seed_decides_every_random_number_until_the_simulation_is_left() {
    let draw = |seed| {
        let _entered = Simulation::new(seed).enter();
        [random_id(), thread::join(thread::spawn("test", random_id).unwrap())]
    };
    assert_eq!(draw(7), draw(7));
    assert_ne!(draw(7), draw(8));
    let after_leaving = || (draw(7), random_id());
    assert_ne!(after_leaving(), after_leaving());
}

#[tokio::test(start_paused = true)]
async fn all_clocks_follow_the_timers_and_only_the_wall_clock_jumps() {
    let simulation = Simulation::new(1);
    let _entered = simulation.enter();
    let (started, wall_ms) = (Instant::now(), wall_clock_ms());
    sleep(Duration::from_hours(1)).await;
    simulation.step_wall_clock(-600_000);
    assert_eq!(started.elapsed(), Duration::from_hours(1));
    assert_eq!(uptime_ms(), 3_600_000);
    assert_eq!(wall_clock_ms() - wall_ms, 3_000_000);
}

#[tokio::test(start_paused = true)]
async fn blocking_work_leaves_the_thread_only_outside_a_simulation() {
    let worker = async || task::blocking(|| Ok(std::thread::current().id())).await.unwrap();
    assert_ne!(worker().await, std::thread::current().id());
    let _entered = Simulation::new(1).enter();
    assert_eq!(worker().await, std::thread::current().id());
}

/// Checks the behaviour that callers rely on, in whichever environment is current.
async fn check_network() {
    let listener = net::listen(&net::resolve("127.0.0.1:0").await.unwrap()).await.unwrap();
    let address = listener.local_addr().unwrap();
    assert_eq!(net::listen(&[address]).await.unwrap_err().kind(), ErrorKind::AddrInUse);
    assert_eq!(net::resolve("no port").await.unwrap_err().kind(), ErrorKind::InvalidInput);

    let mut client = net::connect(&format!("localhost:{}", address.port())).await.unwrap();
    let (mut server, peer) = listener.accept().await.unwrap();
    assert_eq!((peer, client.peer_addr().unwrap()), (client.local_addr().unwrap(), address));
    client.write_all(b"hello").await.unwrap();
    drop(client);
    let mut received = String::new();
    server.read_to_string(&mut received).await.unwrap();
    assert_eq!(received, "hello");

    drop(listener);
    assert_eq!(net::connect(&address.to_string()).await.unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[tokio::test]
async fn the_simulated_network_behaves_as_tcp_does() {
    check_network().await;
    let real = net::listen(&net::resolve("127.0.0.1:0").await.unwrap()).await.unwrap();
    let _entered = Simulation::new(1).enter();
    check_network().await;
    let unreachable = net::connect(&real.local_addr().unwrap().to_string()).await;
    assert_eq!(unreachable.unwrap_err().kind(), ErrorKind::ConnectionRefused);
}
