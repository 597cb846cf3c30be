#![expect(clippy::disallowed_methods, reason = "a build script is not part of a node")]

//! Compiles the `.proto` files without `protoc`.

use std::path::PathBuf;

use prost::Message;
use protox::prost_reflect::prost_types::FileDescriptorSet;
use protox::prost_reflect::prost_types::field_descriptor_proto::Type;

const PUBLIC: &[&str] = &[
    "terrace/v1/admin.proto",
    "terrace/v1/data.proto",
    "terrace/v1/history.proto",
    "terrace/v1/operations.proto",
    "terrace/v1/quotas.proto",
    "terrace/v1/standbys.proto",
    "terrace/v1/tokens.proto",
];
const INTERNAL: &[&str] =
    &["terrace/cluster/v1/control.proto", "terrace/cluster/v1/raft.proto", "terrace/cluster/v1/settings.proto"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=terrace");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("public.bin"), protox::compile(PUBLIC, ["."])?.encode_to_vec())?;
    let mut descriptors = protox::compile([PUBLIC, INTERNAL].concat(), ["."])?;
    leave_pages_encoded(&mut descriptors).ok_or("terrace.v1.Reply has no field 'scan'")?;
    tonic_prost_build::configure().bytes(".").btree_map(".").compile_fds(descriptors)?;
    Ok(())
}

/// Gives `Reply.scan` the type `bytes`, which is the same on the wire as a message. `src/page.rs` converts them.
fn leave_pages_encoded(descriptors: &mut FileDescriptorSet) -> Option<()> {
    let file = descriptors.file.iter_mut().find(|file| file.name() == "terrace/v1/data.proto")?;
    let reply = file.message_type.iter_mut().find(|message| message.name() == "Reply")?;
    let scan = reply.field.iter_mut().find(|field| field.name() == "scan")?;
    scan.set_type(Type::Bytes);
    scan.type_name = None;
    Some(())
}
