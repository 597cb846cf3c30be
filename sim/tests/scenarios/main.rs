//! Tests of whole clusters that run in the simulation.

mod merges;
mod startup;
