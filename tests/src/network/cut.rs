//! What can be cut between the hosts of a test network.

/// One end of a connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Host {
    /// A server, numbered in the order in which they were added.
    Server(usize),
    /// The test's own process.
    Clients,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cut {
    /// Nothing that the first host sends arrives at the second.
    Packets(Host, Host),
    /// The connections that the first host opens to the second carry nothing. Those of the second work.
    Calls(Host, Host),
}
