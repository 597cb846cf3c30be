//! Ports that no other test, in this process or another, will take.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// The range lies below the ephemeral ports, so no outgoing connection takes a server's port while the server restarts.
const FIRST: u32 = 20_000;
const COUNT: u32 = 12_000;

/// A TCP port on loopback. The UDP port of the same number is held as a lock against other test processes.
pub struct Port(UdpSocket);

impl Port {
    pub fn reserve() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let reserve = |_| {
            let number = FIRST + (std::process::id() % COUNT * 997 + NEXT.fetch_add(1, Relaxed)) % COUNT;
            let address = (Ipv4Addr::LOCALHOST, number as u16);
            UdpSocket::bind(address).ok().filter(|_| TcpListener::bind(address).is_ok())
        };
        Self((0..COUNT).find_map(reserve).expect("no port is free"))
    }

    pub fn address(&self) -> String {
        self.0.local_addr().unwrap().to_string()
    }
}
