use clap::Parser;

#[derive(Parser)]
struct Arguments {
    #[arg(long)]
    seed: u64,
}

fn main() {
    terrace_sim::simulate(Arguments::parse().seed, terrace_sim::run::run);
}
