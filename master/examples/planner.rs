//! Times the planner on a simulated cluster: `planner [SERVERS] [REGIONS]`.

fn main() {
    let argument = |at, default| std::env::args().nth(at).map_or(default, |text| text.parse().expect("a whole number"));
    let (servers, regions) = (argument(1, 1000).max(4), argument(2, 1_000_000));
    let result = terrace_master::simulate(servers, regions);
    println!("{servers} servers, of which a tenth are new, and {regions} regions");
    println!("{} rounds, the slowest {} ms", result.rounds, result.slowest_round.as_millis());
    println!(
        "{} replicas moved, leaving the most uneven server {:.1}% from the mean",
        result.replica_moves,
        result.replica_spread * 100.0
    );
    println!(
        "{} leaders moved, leaving the most uneven server {:.1}% from the mean",
        result.leader_transfers,
        result.leader_spread * 100.0
    );
}
