//! The client's examples run. They are compiled in, since Cargo builds no other package's examples for a test.

#[path = "../../client/examples/blocking.rs"]
mod blocking;
#[path = "../../client/examples/quickstart.rs"]
mod quickstart;
#[path = "../../client/examples/readings.rs"]
mod readings;
#[path = "../../client/examples/secondary_index.rs"]
mod secondary_index;
#[path = "../../client/examples/transfers.rs"]
mod transfers;

use std::env;
use std::process::Command;

const IS_CHILD: &str = "TERRACE_RUN_EXAMPLES";

/// The examples take their address from the environment, so the test runs itself again with that set.
#[test]
fn the_examples_run_twice() {
    if env::var_os(IS_CHILD).is_some() {
        return (0..2)
            .try_for_each(|_| {
                quickstart::main()
                    .and(readings::main())
                    .and(blocking::main())
                    .and(transfers::main())
                    .and(secondary_index::main())
            })
            .unwrap();
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let cluster = runtime.block_on(crate::standalone(&[]));
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--exact", "examples::the_examples_run_twice", "--nocapture"]);
    let output = child.env(IS_CHILD, "1").env("TERRACE_ADDR", cluster.addresses()).output().unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{output:?}");
    for line in [
        "b\"Alan Turing\"\n",
        "roof: -0.5 °C at minute 15\n",
        "Alan gets 1A: false\n",
        "moved 70: false\ninterest: 5\n",
        "London has [\"ada\", \"alan\"]\nnow London has []\nnow Manchester has [\"alan\"]\nnow New York has []\n",
    ] {
        assert_eq!(printed.matches(line).count(), 2, "{printed}");
    }
}
