//! Tests of whole clusters that run in the simulation.

// A release build has no crash points.
#![cfg(debug_assertions)]

mod archive;
mod backups;
mod checkpoints;
mod clocks;
mod collection;
mod damage;
mod disks;
mod failover;
mod health;
mod interruptions;
mod merges;
mod model;
mod packs;
mod quotas;
mod recovery;
mod replay;
mod replicas;
mod reshaping;
mod salvage;
mod schedules;
mod servers;
mod sick;
mod stale;
mod standbys;
mod startup;
mod streams;
mod support;
mod transactions;
mod undo;
mod write_ids;

// The files that `support` shares with the tests of real processes look for these here.
use terrace_sim::{scan, until};
