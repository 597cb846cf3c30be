//! Internal to Terrace: workload generators and experiments.
