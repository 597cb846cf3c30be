//! ZooKeeper's packets. Nothing here does I/O.
//!
//! ```text
//! packet     length:i32 body
//! connect    version:i32 last_zxid:i64 timeout_ms:i32 session:i64 password:bytes [read_only:u8]
//! connected  version:i32 timeout_ms:i32 session:i64 password:bytes read_only:u8
//! request    xid:i32 operation:i32 arguments
//! reply      xid:i32 zxid:i64 error:i32 results
//! bytes      length:i32 byte*
//! ```
//!
//! Numbers are big-endian. The first packet each way is `connect` and `connected`.

use std::time::Duration;

use bytes::{Buf, BufMut};
use terrace_env::random::random_id;

use super::tree::Tree;

/// The bounds on a session's timeout. A client leaves a gateway that hangs after two thirds of it.
const MIN_SESSION_TIMEOUT: Duration = Duration::from_secs(4);
pub const MAX_SESSION_TIMEOUT: Duration = Duration::from_secs(30);
/// The id of the last transaction. It is the same on all gateways, so that none seems to lag behind another.
const ZXID: i64 = 1;

const CREATE: i32 = 1;
const DELETE: i32 = 2;
const EXISTS: i32 = 3;
const GET_DATA: i32 = 4;
const SET_DATA: i32 = 5;
const SET_ACL: i32 = 7;
const GET_CHILDREN: i32 = 8;
const SYNC: i32 = 9;
const PING: i32 = 11;
const GET_CHILDREN_2: i32 = 12;
const MULTI: i32 = 14;
const CREATE_2: i32 = 15;
const AUTH: i32 = 100;
const SET_WATCHES: i32 = 101;
const SET_WATCHES_2: i32 = 105;
const CLOSE_SESSION: i32 = -11;

const UNIMPLEMENTED: i32 = -6;
const NO_NODE: i32 = -101;
const NO_AUTH: i32 = -102;
const NODE_EXISTS: i32 = -110;

const NODE_DATA_CHANGED: i32 = 3;
const NODE_CHILDREN_CHANGED: i32 = 4;

pub struct Session {
    tree: Tree,
    state: State,
}

#[derive(PartialEq, Eq)]
enum State {
    New,
    Connected,
    Closed,
}

impl Session {
    pub fn new(tree: Tree) -> Self {
        Self { tree, state: State::New }
    }

    pub fn is_closed(&self) -> bool {
        self.state == State::Closed
    }

    /// The packets that answer the body of one, or `None` if that is malformed.
    pub fn answer(&mut self, mut body: &[u8]) -> Option<Vec<u8>> {
        if self.state == State::New {
            self.state = State::Connected;
            return connect(body);
        }
        let (xid, operation) = (body.try_get_i32().ok()?, body.try_get_i32().ok()?);
        let (mut packets, mut results) = (Vec::new(), Vec::new());
        let error = match operation {
            EXISTS | GET_DATA | GET_CHILDREN | GET_CHILDREN_2 => self.read(operation, text(&mut body)?, &mut results),
            SYNC => {
                put_bytes(&mut results, text(&mut body)?.as_bytes());
                0
            }
            SET_WATCHES | SET_WATCHES_2 => self.fire_watches(body, &mut packets).map(|()| 0)?,
            PING | AUTH => 0,
            CLOSE_SESSION => {
                self.state = State::Closed;
                0
            }
            CREATE | CREATE_2 if self.tree.data(text(&mut body)?).is_some() => NODE_EXISTS,
            CREATE | CREATE_2 | DELETE | SET_DATA | SET_ACL | MULTI => NO_AUTH,
            _ => UNIMPLEMENTED,
        };
        put_reply(&mut packets, xid, error, &results);
        Some(packets)
    }

    /// A watch that comes with a read is ignored, since the tree never changes.
    fn read(&self, operation: i32, path: &str, results: &mut Vec<u8>) -> i32 {
        let Some(data) = self.tree.data(path) else { return NO_NODE };
        let children = self.tree.children(path);
        if operation == GET_DATA {
            put_bytes(results, data);
        }
        if matches!(operation, GET_CHILDREN | GET_CHILDREN_2) {
            results.put_i32(children.len() as i32);
            children.iter().for_each(|child| put_bytes(results, child.as_bytes()));
        }
        if operation != GET_CHILDREN {
            // A `Stat`: two transactions, two times, three versions, an owner, two sizes, and a third transaction.
            results.put_i64(ZXID);
            results.put_i64(ZXID);
            results.put_bytes(0, 2 * 8 + 3 * 4 + 8);
            results.put_i32(data.len() as i32);
            results.put_i32(children.len() as i32);
            results.put_i64(ZXID);
        }
        0
    }

    /// A client sets its watches again when it has moved here from another gateway. That one named itself where this one
    /// does, so the watches fire.
    fn fire_watches(&self, mut arguments: &[u8], packets: &mut Vec<u8>) -> Option<()> {
        const NOTIFICATION_XID: i32 = -1;
        const SYNC_CONNECTED: i32 = 3;
        arguments.try_get_i64().ok()?;
        // The second list has the watches on missing nodes, which are missing here too.
        for kind in [Some(NODE_DATA_CHANGED), None, Some(NODE_CHILDREN_CHANGED)] {
            for _ in 0..arguments.try_get_i32().ok()? {
                let path = text(&mut arguments)?;
                if let Some(kind) = kind.filter(|_| self.tree.data(path).is_some()) {
                    let mut event = [kind, SYNC_CONNECTED].map(i32::to_be_bytes).concat();
                    put_bytes(&mut event, path.as_bytes());
                    put_reply(packets, NOTIFICATION_XID, 0, &event);
                }
            }
        }
        Some(())
    }
}

fn connect(mut body: &[u8]) -> Option<Vec<u8>> {
    let (version, _last_zxid) = (body.try_get_i32().ok()?, body.try_get_i64().ok()?);
    let (timeout_ms, session) = (body.try_get_u32().ok()?, body.try_get_u64().ok()?);
    let timeout = Duration::from_millis(timeout_ms.into()).clamp(MIN_SESSION_TIMEOUT, MAX_SESSION_TIMEOUT);
    let mut connected = Vec::new();
    connected.put_i32(0);
    connected.put_u32(timeout.as_millis() as u32);
    connected.put_u64(if session == 0 { random_id() >> 1 | 1 } else { session });
    put_bytes(&mut connected, &[0; 16]);
    // Clients would avoid a server that calls itself read-only.
    connected.put_u8(0);
    let mut packet = Vec::new();
    put_bytes(&mut packet, &connected);
    (version == 0).then_some(packet)
}

fn text<'a>(body: &mut &'a [u8]) -> Option<&'a str> {
    let length = body.try_get_u32().ok()?;
    str::from_utf8(body.split_off(..length as usize)?).ok()
}

fn put_bytes(output: &mut Vec<u8>, bytes: &[u8]) {
    output.put_u32(bytes.len() as u32);
    output.put_slice(bytes);
}

fn put_reply(packets: &mut Vec<u8>, xid: i32, error: i32, results: &[u8]) {
    put_bytes(packets, &[&xid.to_be_bytes()[..], &ZXID.to_be_bytes(), &error.to_be_bytes(), results].concat());
}
