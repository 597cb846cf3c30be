#![expect(clippy::disallowed_methods, reason = "a build script is not part of a node")]

//! Compiles every file in `proto/` without `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut files =
        std::fs::read_dir("proto")?.map(|entry| Ok(entry?.file_name())).collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    // Unboxed, every action of a batch would have the size of both.
    prost_build::Config::new()
        .boxed(".hbase.pb.Action.get")
        .boxed(".hbase.pb.Action.mutation")
        .bytes(["."])
        .compile_fds(protox::compile(files, ["proto"])?)?;
    Ok(())
}
