//! Limits the memory that decoding a client's `Calls` message may take.
//!
//! An empty operation of a mutation is two bytes on the wire and over a hundred in memory. So the repeated fields of a
//! long message are counted before it is decoded.

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use terrace_common::{Cell, Error, limits};

/// As many operations as the largest mutation can have, with a margin for the calls around it.
const MAX_ITEMS: usize = limits::MUTATION_BYTES / Cell::OVERHEAD_BYTES + 10_000;

/// The fields of a message that are repeated, or that lead to one which is.
enum Shape {
    Message(&'static [(u32, Shape)]),
    Numbers,
    /// A message that nests in itself. It counts as the most messages that its bytes can hold.
    Recursive,
}

const LEAF: Shape = Shape::Message(&[]);
const SELECT: Shape = Shape::Message(&[(1, LEAF)]);
const GET: Shape = Shape::Message(&[(1, LEAF), (2, SELECT)]);
const CONDITION: Shape = Shape::Message(&[(5, Shape::Message(&[(5, Shape::Recursive)]))]);
const MUTATION: Shape = Shape::Message(&[(3, LEAF), (4, CONDITION)]);
const WRITE: Shape = Shape::Message(&[(2, MUTATION)]);
const COMMIT: Shape = Shape::Message(&[(2, MUTATION), (3, Shape::Message(&[(4, SELECT)]))]);
const SCAN: Shape = Shape::Message(&[(3, SELECT), (4, Shape::Message(&[(4, Shape::Numbers)]))]);
const CALLS: Shape =
    Shape::Message(&[(1, Shape::Message(&[(5, GET), (6, WRITE), (7, SCAN), (90, COMMIT)])), (2, Shape::Numbers)]);

impl Shape {
    /// Adds the repeated items in `bytes` to `items`. Counting stops at a malformed field, as decoding will.
    fn count(&self, mut bytes: &[u8], items: &mut usize) -> Option<()> {
        let Self::Message(fields) = self else {
            // A number takes at least one byte, and a message two.
            *items += if matches!(self, Self::Numbers) { bytes.len() } else { bytes.len() / 2 };
            return Some(());
        };
        while !fields.is_empty() && !bytes.is_empty() && *items <= MAX_ITEMS {
            let (number, wire_type) = decode_key(&mut bytes).ok()?;
            let shape = fields.iter().find(|(known, _)| *known == number).map(|(_, shape)| shape);
            *items += usize::from(shape.is_some());
            match shape.filter(|_| wire_type == WireType::LengthDelimited) {
                Some(shape) => {
                    let length = decode_varint(&mut bytes).ok()?.try_into().ok()?;
                    shape.count(bytes.split_off(..length)?, items)?;
                }
                None => skip_field(wire_type, number, &mut bytes, DecodeContext::default()).ok()?,
            }
        }
        Some(())
    }
}

/// How many calls, rows and columns an encoded `Calls` message has. Fails if they are too many.
pub fn count_call_items(bytes: &[u8]) -> Result<usize, Error> {
    let mut items = 0;
    CALLS.count(bytes, &mut items);
    match items {
        ..=MAX_ITEMS => Ok(items),
        _ => Err(Error::invalid(format!("the message is past the limit of {MAX_ITEMS} calls, rows and columns"))),
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::v1;
    use crate::v1::call::Request;

    #[test]
    fn every_repeated_field_of_a_call_is_counted() {
        let select = Some(v1::Select { columns: vec![Default::default(); 10], ..Default::default() });
        let resume = Some(v1::Resume { filter_state: vec![0; 100], ..Default::default() });
        let mutation = v1::Mutation { ops: vec![Default::default(); 1000], ..Default::default() };
        let all_of = |all| v1::Condition { all, ..Default::default() };
        let nested = all_of(vec![all_of(vec![all_of(vec![Default::default(); 10])]); 5]);
        let conditional = v1::Mutation { condition: Some(nested), ..Default::default() };
        let reads = vec![v1::commit::Read { select: select.clone(), ..Default::default() }; 2];
        for (request, expected) in [
            (Request::Commit(v1::Commit { id: None, mutations: vec![mutation.clone()], reads }), 1027),
            (Request::Write(v1::Write { id: None, mutations: vec![conditional] }), 64),
            (Request::Get(v1::Get { rows: vec!["row".into(); 100], select: select.clone() }), 113),
            (Request::Scan(v1::Scan { select, resume, ..Default::default() }), 115),
            (Request::Write(v1::Write { id: None, mutations: vec![mutation; 2] }), 2004),
        ] {
            let (call, mut items) = (v1::Call { id: 7, request: Some(request), ..Default::default() }, 0);
            assert!(
                CALLS
                    .count(&v1::Calls { calls: vec![call; 3], cancelled: Vec::new() }.encode_to_vec(), &mut items)
                    .is_some()
            );
            assert_eq!(items, 3 * expected);
        }
    }
}
