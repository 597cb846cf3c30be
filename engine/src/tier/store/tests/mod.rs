mod faults;
mod flaky;
mod opening;
