#![expect(clippy::disallowed_methods, reason = "a build script is not part of a node")]

//! Compiles the `.proto` files without `protoc`.

use std::path::PathBuf;

use prost::Message;

const PUBLIC: &[&str] =
    &["terrace/v1/admin.proto", "terrace/v1/data.proto", "terrace/v1/operations.proto", "terrace/v1/tokens.proto"];
const INTERNAL: &[&str] = &["terrace/cluster/v1/control.proto", "terrace/cluster/v1/raft.proto"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=terrace");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    std::fs::write(out.join("public.bin"), protox::compile(PUBLIC, ["."])?.encode_to_vec())?;
    tonic_prost_build::configure()
        .bytes(".")
        .codec_path("crate::codec::Codec")
        .btree_map(".")
        .compile_fds(protox::compile([PUBLIC, INTERNAL].concat(), ["."])?)?;
    Ok(())
}
