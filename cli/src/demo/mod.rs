//! `terrace demo`. Every figure that it prints is measured on a cluster of real processes.

mod cluster;
mod failover;
mod promotion;
mod rows;
mod script;
mod support;

pub use script::Demo;
