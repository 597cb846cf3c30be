//! Decides what should happen next to each region. Planning is a pure function of a [`ClusterView`].
//!
//! Each [`Action`] is a single step of a longer operation. The next is planned from the reports that follow, by this master
//! or by its successor.

mod action;
mod balance;
mod candidates;
mod loads;
mod lost;
mod membership;
mod planner;
pub(crate) mod simulation;
#[cfg(test)]
mod tests;
mod view;

pub(crate) use action::{Action, BALANCE_COOLDOWN, Claim};
pub(crate) use loads::ServerLoads;
pub(crate) use lost::{has_majority, holes, lost_regions};
pub(crate) use membership::add_learner;
pub(crate) use planner::plan;
pub(crate) use view::ClusterView;
