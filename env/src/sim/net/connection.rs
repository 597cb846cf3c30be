//! One TCP connection: a queue of segments in each direction.

use std::collections::VecDeque;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::io::ReadBuf;

use super::links::Links;
use crate::sim::world::{add_to_fingerprint, after, now};

/// A writer waits once this much is unread, as it would on a full TCP window.
const WINDOW_BYTES: usize = 256 << 10;
/// A longer write arrives in parts, and so can be cut off in the middle.
const SEGMENT_BYTES: usize = 16 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Client,
    Server,
}

impl Side {
    fn other(self) -> Self {
        if self == Self::Client { Self::Server } else { Self::Client }
    }
}

enum Segment {
    Data(Bytes),
    /// FIN.
    End,
    /// RST, which a closed socket sends in answer to data.
    Reset,
}

#[derive(Default)]
struct Endpoint {
    /// What it has sent that has not arrived, each with the earliest time at which it may.
    in_flight: VecDeque<(Duration, Segment)>,
    /// Whether an event will deliver the first of `in_flight`.
    is_delivery_scheduled: bool,
    stalled_until: Duration,
    /// The bytes that it has written, and the other side has not read.
    unread_bytes: usize,
    received: VecDeque<Bytes>,
    has_sent_end: bool,
    has_received_end: bool,
    is_reset: bool,
    is_closed: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl Endpoint {
    fn reset(&mut self) {
        self.is_reset = true;
        self.in_flight.clear();
        self.reader.take().into_iter().chain(self.writer.take()).for_each(Waker::wake);
    }
}

pub(super) struct Connection {
    /// The client's, and the server's.
    pub hosts: [IpAddr; 2],
    ends: Mutex<[Endpoint; 2]>,
    links: Arc<Links>,
}

impl Connection {
    pub fn new(hosts: [IpAddr; 2], links: Arc<Links>) -> Arc<Self> {
        Arc::new(Self { hosts, ends: Mutex::default(), links })
    }

    pub fn sides_on(&self, host: IpAddr) -> impl Iterator<Item = Side> {
        [Side::Client, Side::Server].into_iter().filter(move |side| self.hosts[*side as usize] == host)
    }

    /// Whether neither side can learn anything more.
    pub fn is_finished(&self) -> bool {
        self.ends.lock().iter().all(|end| end.is_closed || end.is_reset)
    }

    pub fn poll_write(self: &Arc<Self>, side: Side, context: &Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let end = &mut self.ends.lock()[side as usize];
        if end.is_reset || end.has_sent_end {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        if end.unread_bytes >= WINDOW_BYTES {
            end.writer = Some(context.waker().clone());
            return Poll::Pending;
        }
        let len = bytes.len().min(SEGMENT_BYTES);
        if len > 0 {
            end.unread_bytes += len;
            add_to_fingerprint(len as u64);
            self.send(side, end, Segment::Data(Bytes::copy_from_slice(&bytes[..len])));
        }
        Poll::Ready(Ok(len))
    }

    pub fn poll_read(&self, side: Side, context: &Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let mut ends = self.ends.lock();
        let (end, filled) = (&mut ends[side as usize], buffer.filled().len());
        if end.received.is_empty() && !end.has_received_end {
            if end.is_reset {
                return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
            }
            end.reader = Some(context.waker().clone());
            return Poll::Pending;
        }
        while let Some(first) = end.received.front_mut().filter(|_| buffer.remaining() > 0) {
            let len = first.len().min(buffer.remaining());
            buffer.put_slice(&first[..len]);
            first.advance(len);
            if first.is_empty() {
                end.received.pop_front();
            }
        }
        let sender = &mut ends[side.other() as usize];
        sender.unread_bytes -= buffer.filled().len() - filled;
        sender.writer.take().into_iter().for_each(Waker::wake);
        Poll::Ready(Ok(()))
    }

    pub fn shut_down(self: &Arc<Self>, side: Side) {
        let end = &mut self.ends.lock()[side as usize];
        if !std::mem::replace(&mut end.has_sent_end, true) && !end.is_reset {
            self.send(side, end, Segment::End);
        }
    }

    /// What this side has written is still delivered. If it leaves data unread, the other side is reset after that.
    pub fn close(self: &Arc<Self>, side: Side) {
        self.shut_down(side);
        let end = &mut self.ends.lock()[side as usize];
        if !std::mem::replace(&mut end.is_closed, true) && !end.received.is_empty() && !end.is_reset {
            self.send(side, end, Segment::Reset);
        }
        end.received.clear();
    }

    /// Closes a host's sides without a word, and drops what they still had to send again.
    pub fn lose_power(&self, host: IpAddr) {
        for side in self.sides_on(host) {
            let end = &mut self.ends.lock()[side as usize];
            end.in_flight.clear();
            end.received.clear();
            (end.is_closed, end.has_sent_end) = (true, true);
        }
    }

    pub fn reset(&self) {
        self.ends.lock().iter_mut().for_each(Endpoint::reset);
    }

    pub fn stall(&self, sender: IpAddr, duration: Duration) {
        self.sides_on(sender).for_each(|side| self.ends.lock()[side as usize].stalled_until = now() + duration);
    }

    /// Tries again to deliver what has been held back.
    pub fn retransmit(self: &Arc<Self>) {
        for side in [Side::Client, Side::Server] {
            let end = &mut self.ends.lock()[side as usize];
            if let Some((at, _)) = end.in_flight.front_mut().filter(|_| !end.is_delivery_scheduled) {
                *at = now() + self.links.retransmit_delay();
                self.schedule_delivery(side, end);
            }
        }
    }

    fn send(self: &Arc<Self>, side: Side, end: &mut Endpoint, segment: Segment) {
        end.in_flight.push_back((now() + self.links.latency(), segment));
        if end.in_flight.len() == 1 {
            self.schedule_delivery(side, end);
        }
    }

    fn schedule_delivery(self: &Arc<Self>, side: Side, end: &mut Endpoint) {
        if let Some((at, _)) = end.in_flight.front().filter(|_| !end.is_delivery_scheduled) {
            let connection = self.clone();
            after(end.stalled_until.max(*at).saturating_sub(now()), move || connection.deliver(side));
            end.is_delivery_scheduled = true;
        }
    }

    /// Hands over the segments that are due. Those that a cut holds back wait for [`Self::retransmit`].
    fn deliver(self: &Arc<Self>, side: Side) {
        let mut ends = self.ends.lock();
        let [sender, receiver] = ends.get_disjoint_mut([side as usize, side.other() as usize]).expect("sides differ");
        sender.is_delivery_scheduled = false;
        if self.links.is_blocked(self.hosts, side) {
            return;
        }
        let is_stalled = sender.stalled_until > now();
        while let Some((_, segment)) = sender.in_flight.pop_front_if(|(at, _)| *at <= now() && !is_stalled) {
            match segment {
                Segment::Data(_) if receiver.is_closed => self.send(side.other(), receiver, Segment::Reset),
                Segment::Data(bytes) => receiver.received.push_back(bytes),
                Segment::End => receiver.has_received_end = true,
                Segment::Reset => receiver.reset(),
            }
            receiver.reader.take().into_iter().for_each(Waker::wake);
        }
        self.schedule_delivery(side, sender);
    }
}
