use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::net::{Cut, cut, heal, reset_connections, stall_connections};
use super::{Host, now, run};
use crate::net::{self, Stream};
use crate::random::random_id;
use crate::time::{Instant, interval, sleep, timeout, uptime_ms, wall_clock_ms};
use crate::{task, thread};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_seed_decides_every_random_number_until_the_simulation_ends() {
    let draw = |seed| run(seed, async { [random_id(), thread::join(thread::spawn("test", random_id).unwrap())] });
    assert_eq!(draw(7), draw(7));
    assert_ne!(draw(7), draw(8));
    assert_ne!((draw(7), random_id()), (draw(7), random_id()));
}

#[test]
fn all_clocks_follow_the_timers_and_only_the_wall_clock_jumps() {
    run(1, async {
        let (started, wall_ms) = (Instant::now(), wall_clock_ms());
        sleep(Duration::from_hours(1)).await;
        Host::current().set_clock_offset(-600_000);
        assert_eq!(started.elapsed(), Duration::from_hours(1));
        assert_eq!(uptime_ms(), 3_600_000);
        assert_eq!(wall_clock_ms() - wall_ms, 3_000_000);
    });
}

#[test]
fn a_paused_process_runs_nothing_until_it_continues_and_a_killed_one_never_again() {
    run(1, async {
        let (process, ticks) = (Host::new("other").start(), Arc::new(AtomicU64::new(0)));
        let counter = ticks.clone();
        process.spawn(async move {
            let mut timer = interval(Duration::from_millis(7));
            loop {
                timer.tick().await;
                counter.store(now().as_millis() as u64, Relaxed);
            }
        });
        sleep(Duration::from_millis(72)).await;
        process.set_paused(true);
        sleep(SECOND).await;
        assert_eq!(ticks.load(Relaxed), 70);
        process.set_paused(false);
        sleep(Duration::from_millis(7)).await;
        process.kill();
        sleep(SECOND).await;
        assert_eq!(ticks.load(Relaxed), 1078);
    });
}

#[test]
fn threads_block_without_stopping_the_simulation_or_leaving_its_thread() {
    run(1, async {
        let shared = Arc::new((Mutex::new(false), thread::Condvar::default()));
        let waiter = shared.clone();
        let waiting = task::blocking(move || {
            let mut is_set = waiter.0.lock();
            assert!(!waiter.1.wait_for(&mut is_set, SECOND));
            while !*is_set {
                waiter.1.wait(&mut is_set);
            }
            thread::sleep(SECOND);
            Ok(std::thread::current().id())
        });
        sleep(5 * SECOND).await;
        *shared.0.lock() = true;
        shared.1.notify_one();
        assert_eq!(waiting.await.unwrap(), std::thread::current().id());
        assert_eq!(now(), 6 * SECOND);
    });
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
    while server.write_all(b"nobody reads this").await.is_ok() {}

    drop(listener);
    assert_eq!(net::connect(&address.to_string()).await.unwrap_err().kind(), ErrorKind::ConnectionRefused);
}

#[tokio::test]
async fn the_real_network_behaves_as_callers_expect() {
    check_network().await;
}

#[test]
fn the_simulated_network_behaves_as_the_real_one() {
    run(1, check_network());
}

/// Starts a process that sends back what it receives, and returns its address.
async fn start_echo(host: &Host) -> String {
    let address = (host.ip(), 7).into();
    host.start().spawn(async move {
        let listener = net::listen(&[address]).await.unwrap();
        while let Ok((socket, _)) = listener.accept().await {
            let (mut reader, mut writer) = tokio::io::split(socket);
            tokio::spawn(async move { tokio::io::copy(&mut reader, &mut writer).await });
        }
    });
    sleep(SECOND).await;
    address.to_string()
}

/// `None` if the byte does not come back within a few seconds.
async fn echo(socket: &mut Stream, byte: u8) -> Option<Result<u8, ErrorKind>> {
    let round_trip = async {
        socket.write_u8(byte).await?;
        socket.read_u8().await
    };
    Some(timeout(3 * SECOND, round_trip).await.ok()?.map_err(|error| error.kind()))
}

#[test]
fn a_cut_holds_bytes_back_until_it_heals_and_a_reset_loses_them() {
    run(1, async {
        let (client, server) = (Host::current(), Host::new("server"));
        let address = start_echo(&server).await;
        let mut socket = net::connect(&address).await.unwrap();
        for kind in [Cut::Packets, Cut::Calls, Cut::Replies] {
            cut(&client, &server, kind);
            assert_eq!(echo(&mut socket, 1).await, None);
            assert!(timeout(3 * SECOND, net::connect(&address)).await.is_err());
            heal(&client, &server, kind);
            assert_eq!(socket.read_u8().await.unwrap(), 1);
        }
        cut(&server, &client, Cut::Calls);
        assert_eq!(echo(&mut socket, 2).await, Some(Ok(2)));
        socket.write_u8(3).await.unwrap();
        assert_eq!(reset_connections(&client, &server), 1);
        assert_eq!(socket.read_u8().await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}

#[test]
fn a_new_connection_overtakes_a_stalled_one() {
    run(1, async {
        let (client, server) = (Host::current(), Host::new("server"));
        let address = start_echo(&server).await;
        let mut old = net::connect(&address).await.unwrap();
        stall_connections(&client, &server, 60 * SECOND);
        assert_eq!(echo(&mut old, 1).await, None);
        assert_eq!(echo(&mut net::connect(&address).await.unwrap(), 2).await, Some(Ok(2)));
        assert_eq!(old.read_u8().await.unwrap(), 1);
    });
}

#[test]
fn peers_notice_a_kill_at_once_and_a_power_loss_only_after_the_next_start() {
    run(1, async {
        let server = Host::new("server");
        let mut socket = net::connect(&start_echo(&server).await).await.unwrap();
        server.process().unwrap().kill();
        assert_eq!(echo(&mut socket, 1).await, Some(Err(ErrorKind::UnexpectedEof)));

        let mut socket = net::connect(&start_echo(&server).await).await.unwrap();
        server.power_off();
        assert_eq!(echo(&mut socket, 1).await, None);
        start_echo(&server).await;
        assert_eq!(socket.read_u8().await.unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}
