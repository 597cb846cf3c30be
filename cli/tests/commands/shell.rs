use std::fs::File;

use crate::standalone::{Standalone, assert_error};

#[test]
fn a_script_runs_until_a_line_fails() {
    let server = Standalone::with_table();
    let run = |script: &str| {
        server.write("script", script);
        server.command("shell").stdin(File::open(server.path("script")).unwrap()).output().unwrap()
    };
    let done =
        run("# two rows\nput t 'a b' f:q -1\n\nterrace put t c f:q \\x00\ncount t --json\ncount t\nexit\nnonsense");
    assert_eq!((done.status.code(), &done.stdout[..]), (Some(0), &b"{\"rows\":2}\n2\n"[..]));
    assert_error(run("put t d f:q 1\nget absent r\nput t e f:q 1"), 1, "line 2: there is no table");
    assert_error(run("put t 'e f:q 1"), 2, "line 1: a ' is not closed");
    assert_eq!(server.rows("scan t"), r"a b f:q=-1; c f:q=\x00; d f:q=1");
}
