mod deletion;
mod errors;
mod faults;
mod flaky;
mod metrics;
mod opening;
mod owner;
mod traffic;
