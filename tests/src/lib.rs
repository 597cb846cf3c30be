//! Tests of whole Terrace clusters.
