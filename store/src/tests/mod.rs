mod faults;
mod flaky;
mod opening;
mod owner;
