//! The fuzz targets for the native RPC. See [`terrace_common::fuzz`].

use bytes::Bytes;
use prost::Message;
use terrace_client::{Cell, limits};

use super::cells::{self, CellReader, CellType, KeyValue};
use super::data::{Change, Selection, take_cells};
use super::pb;
use super::wire::{self, Peer, Request};

/// Takes `input` as a connection's header, and as the frame of a batch, which can hold every kind of get and mutation.
/// Checks that the memory for the batch's lists would have been reserved.
pub fn hbase_rpc(input: &[u8]) {
    let input = Bytes::copy_from_slice(input);
    Peer::decode(input.clone()).ok();
    let Ok(request) = Request::decode(input) else { return };
    let fields = wire::count_fields(&request.param);
    if let Ok(pb::ScanRequest { scan: Some(scan), .. }) = Message::decode(request.param.clone()) {
        Selection::from(&scan).plan().ok();
    }
    let Ok(batch) = pb::MultiRequest::decode(request.param) else { return };
    let (mut block, mut listed) = (CellReader::new(request.cells), batch.region_action.len());
    for action in batch.region_action.into_iter().flat_map(|list| list.action) {
        listed += 1;
        if let Some(get) = action.get {
            listed += get.column.iter().map(|column| 1 + column.qualifier.len()).sum::<usize>();
            Selection::from(&*get).plan().ok();
        }
        if let Some(proto) = action.mutation {
            listed += proto.column_value.iter().map(|column| 1 + column.qualifier_value.len()).sum::<usize>();
            take_cells(&proto, &mut block).and_then(|cells| Change::new(*proto, cells, 1)).ok();
        }
    }
    assert!(listed <= fields);
}

/// Checks that every put of a cell block is the same after it has been written and read again.
pub fn hbase_cells(input: &[u8]) {
    let mut block = CellReader::new(Bytes::copy_from_slice(input));
    while let Ok(read) = block.read() {
        let Ok(family) = str::from_utf8(&read.family) else { continue };
        if read.row.len() <= limits::ROW_KEY_BYTES {
            let mut written = Vec::new();
            let cell = Cell::new(family.into(), read.qualifier.clone(), read.timestamp as u64, read.value.clone());
            cells::write(&mut written, &read.row, &cell);
            let put = KeyValue { kind: CellType::Put, tags: Bytes::new(), ..read };
            assert_eq!(CellReader::new(written.into()).read(), Ok(put));
        }
    }
}
