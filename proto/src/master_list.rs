//! The order in which a client or a region server tries the masters, to find the one that leads.

/// The masters that a caller knows, each with its address and a connection `C`, the likeliest leader first.
///
/// The *seeds* are the addresses that the caller was started with. They are never forgotten, so a caller can always
/// return to them when every master that it has learned of is gone.
#[derive(Debug, Clone)]
pub struct MasterList<C> {
    seeds: Vec<(String, C)>,
    /// Includes the seeds.
    ordered: Vec<(String, C)>,
}

impl<C: Clone> MasterList<C> {
    /// `None` if there is no seed.
    pub fn new(seeds: Vec<(String, C)>) -> Option<Self> {
        (!seeds.is_empty()).then(|| Self { ordered: seeds.clone(), seeds })
    }

    /// The likeliest leader.
    pub fn first(&self) -> &(String, C) {
        &self.ordered[0]
    }

    pub fn iter(&self) -> impl Iterator<Item = &(String, C)> + Clone {
        self.ordered.iter()
    }

    /// Replaces the list with `addresses`, such as those of a redirect, followed by the seeds. `connect` is called for
    /// each address that is new, which is left out if that returns `None`.
    pub fn replace(&mut self, addresses: &[String], mut connect: impl FnMut(&str) -> Option<C>) {
        let old = std::mem::take(&mut self.ordered);
        for address in addresses.iter().chain(self.seeds.iter().map(|(address, _)| address)) {
            if self.ordered.iter().all(|(listed, _)| listed != address) {
                let known = old.iter().find(|(known, _)| known == address).map(|(_, connection)| connection.clone());
                self.ordered.extend(known.or_else(|| connect(address)).map(|connection| (address.clone(), connection)));
            }
        }
    }

    /// Puts a master that has answered first.
    pub fn promote(&mut self, address: &str, connection: C) {
        self.ordered.retain(|(listed, _)| listed != address);
        self.ordered.insert(0, (address.to_owned(), connection));
    }

    /// Puts the first master, which has failed, last.
    pub fn demote_first(&mut self) {
        self.ordered.rotate_left(1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(list: &MasterList<u32>) -> Vec<(&str, u32)> {
        list.iter().map(|(address, connection)| (address.as_str(), *connection)).collect()
    }

    #[test]
    fn a_redirect_keeps_the_seeds_and_the_open_connections() {
        let mut list = MasterList::new(vec![("a".into(), 1), ("b".into(), 2)]).unwrap();
        list.replace(&["c", "b", "bad", "c"].map(String::from), |address| (address != "bad").then_some(3));
        assert_eq!(order(&list), [("c", 3), ("b", 2), ("a", 1)]);
        list.replace(&[], |_| None);
        assert_eq!(order(&list), [("a", 1), ("b", 2)]);
    }

    #[test]
    fn a_master_that_answers_goes_first_and_one_that_fails_goes_last() {
        let mut list = MasterList::new(vec![("a".into(), 1), ("b".into(), 2), ("c".into(), 3)]).unwrap();
        list.promote("c", 3);
        assert_eq!(order(&list), [("c", 3), ("a", 1), ("b", 2)]);
        list.demote_first();
        assert_eq!(order(&list), [("a", 1), ("b", 2), ("c", 3)]);
        assert!(MasterList::<u32>::new(Vec::new()).is_none());
    }
}
