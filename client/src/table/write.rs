use bytes::Bytes;
use terrace_env::time::Instant;
use terrace_proto::v1;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;

use super::batch::{Item, Lane, Results};
use super::{Table, misfit};
use crate::routing::{Errand, Purpose, Target};
use crate::{Error, ErrorKind, Mutation, Outcome, Result};

/// Writes. Each is durable on a majority of the row's replicas when its call returns.
impl Table {
    /// Writes one value, timestamped by the server.
    pub async fn put(
        &self,
        row: impl AsRef<[u8]>,
        family: &str,
        qualifier: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<()> {
        self.mutate(Mutation::new(row).put(family, qualifier, value)).await.map(drop)
    }

    /// Deletes a whole row. A missing row is no error.
    pub async fn delete(&self, row: impl AsRef<[u8]>) -> Result<()> {
        self.mutate(Mutation::new(row).delete_row()).await.map(drop)
    }

    /// Adds to a [counter](crate::Cell::counter), and returns its new value. A missing one counts as 0.
    pub async fn increment(
        &self,
        row: impl AsRef<[u8]>,
        family: &str,
        qualifier: impl AsRef<[u8]>,
        by: i64,
    ) -> Result<i64> {
        let outcome = self.mutate(Mutation::new(row).increment(family, qualifier, by)).await?;
        outcome.cells.first().and_then(|cell| cell.counter()).ok_or_else(|| misfit(Purpose::Write))
    }

    /// Adds bytes to the end of a column's newest value, and returns the new value.
    pub async fn append(
        &self,
        row: impl AsRef<[u8]>,
        family: &str,
        qualifier: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Bytes> {
        let mut outcome = self.mutate(Mutation::new(row).append(family, qualifier, value)).await?;
        outcome.cells.pop().map(|cell| cell.value).ok_or_else(|| misfit(Purpose::Write))
    }

    /// Applies any changes to one row, all or none. A condition that does not hold is no error: see
    /// [`Outcome::applied`].
    pub async fn mutate(&self, mutation: Mutation) -> Result<Outcome> {
        mutation.validate()?;
        let row = mutation.row.clone();
        let mut session = self.client.shared.sessions.take();
        let write = v1::Write { id: Some(session.next_id()), mutations: vec![mutation.into()] };
        let mut errand = self.errand(Purpose::Write, Instant::now());
        match errand.deliver(Target::Key(&row), Request::Write(write)).await {
            Ok((_, Response::Write(mut reply))) if reply.results.len() == 1 => reply.results.remove(0).into(),
            Ok(_) => Err(misfit(Purpose::Write)),
            Err(error) => Err(errand.verdict(&row, &error)),
        }
    }

    /// Applies any number of mutations, and returns the result of each, in order.
    ///
    /// Each mutation is atomic, and the batch is not: some may fail while others succeed. Mutations of the
    /// same row are applied in the order given.
    pub async fn batch(&self, mutations: impl IntoIterator<Item = Mutation>) -> Vec<Result<Outcome>> {
        let checked = mutations.into_iter().map(|mutation| mutation.validate().map(|()| mutation)).collect();
        let results = Results::new();
        self.run_batch(checked, &results, |lane| self.write_lane(lane, &results)).await;
        results.finish()
    }

    async fn write_lane(&self, mut lane: Lane<Mutation>, results: &Results<Outcome>) {
        let mut session = self.client.shared.sessions.take();
        while let Some(items) = lane.next_call() {
            let positions: Vec<_> = items.iter().map(|(position, _)| *position).collect();
            let numbered =
                items.into_iter().zip(0..).map(|((_, mutation), part)| v1::Mutation { part, ..mutation.into() });
            let mut left = numbered.collect();
            let mut errand = self.errand(Purpose::Write, results.last_progress());
            let Err(error) = write_all(&mut errand, session.next_id(), &mut left, &positions, results).await else {
                continue;
            };
            for mutation in left {
                results.fail(positions[mutation.part as usize], errand.verdict(&mutation.row, &error));
            }
            // A later mutation must not overtake one of the same row that is in doubt or will be sent again.
            let unsent = match error.kind() {
                ErrorKind::OutcomeUnknown => Error::unavailable(error.message()),
                ErrorKind::Unavailable => error,
                _ if errand.doubted().is_empty() => continue,
                _ => error,
            };
            return lane.positions().for_each(|position| results.fail(position, unsent.clone()));
        }
    }
}

/// Delivers the mutations in `left` under one id, in as many calls as they have regions by now. On failure,
/// `left` holds those that have no result.
async fn write_all(
    errand: &mut Errand<'_>,
    id: v1::WriteId,
    left: &mut Vec<v1::Mutation>,
    positions: &[usize],
    results: &Results<Outcome>,
) -> Result<()> {
    while let Some(first) = left.first() {
        let (region, server) = errand.route(Target::Key(&first.row)).await?;
        let mutations = left.extract_if(.., |mutation| region.range.contains(&mutation.row)).collect();
        let request = Some(Request::Write(v1::Write { id: Some(id.clone()), mutations }));
        let mut call = v1::Call { request, ..Default::default() };
        let response = errand.attempt(&region, server, &mut call).await;
        let Some(Request::Write(v1::Write { mutations: sent, .. })) = call.request else { unreachable!("set above") };
        let position = |mutation: &v1::Mutation| positions[mutation.part as usize];
        match response {
            Ok(Some(Response::Write(reply))) if reply.results.len() == sent.len() => {
                results.answer(sent.iter().map(position).zip(reply.results.into_iter().map(Into::into)));
            }
            Ok(Some(_)) => sent.iter().for_each(|mutation| results.fail(position(mutation), misfit(Purpose::Write))),
            unsettled => {
                left.splice(..0, sent);
                unsettled?;
            }
        }
    }
    Ok(())
}

impl Item for Mutation {
    fn row(&self) -> &[u8] {
        &self.row
    }

    fn bytes(&self) -> usize {
        self.size()
    }
}
