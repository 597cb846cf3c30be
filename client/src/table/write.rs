//! Writes of one row and of batches.

use bytes::Bytes;
use futures::stream::{self, FuturesUnordered, StreamExt};
use terrace_env::time::Instant;
use terrace_proto::v1::call::Request;
use terrace_proto::v1::reply::Response;
use terrace_proto::{NONCE_SEQUENCE, v1};

use super::batch::{Item, Lane, MAX_LANES, Results, into_bundles};
use super::{Table, unexpected_reply};
use crate::routing::{CallKind, RegionRequest, Target};
use crate::{Client, Error, ErrorKind, Mutation, Outcome, Result};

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
        outcome.cells.first().and_then(|cell| cell.counter()).ok_or_else(|| unexpected_reply(CallKind::Write))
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
        outcome.cells.pop().map(|cell| cell.value).ok_or_else(|| unexpected_reply(CallKind::Write))
    }

    /// Applies any changes to one row, all or none. A condition that does not hold is no error: see
    /// [`Outcome::applied`].
    pub async fn mutate(&self, mutation: Mutation) -> Result<Outcome> {
        let mut session = self.client.shared.sessions.take();
        self.mutate_as(session.next_id(), mutation).await
    }

    /// Like [`mutate`](Self::mutate), but applies the mutation only once however many clients send it with this `nonce`
    /// within ten minutes. A late repeat of an applied mutation may return no cells.
    #[doc(hidden)]
    pub async fn mutate_once(&self, nonce: u128, mutation: Mutation) -> Result<Outcome> {
        let session = Bytes::copy_from_slice(&nonce.to_le_bytes());
        self.mutate_as(v1::WriteId { session, sequence: NONCE_SEQUENCE }, mutation).await
    }

    async fn mutate_as(&self, id: v1::WriteId, mutation: Mutation) -> Result<Outcome> {
        mutation.validate()?;
        let row = mutation.row.clone();
        let write = v1::Write { id: Some(id), mutations: vec![mutation.into()] };
        let mut region_request = self.region_request(CallKind::Write, Instant::now());
        match region_request.deliver(Target::Key(&row), Request::Write(write)).await {
            Ok((_, Response::Write(mut reply))) if reply.results.len() == 1 => reply.results.remove(0).into(),
            Ok(_) => Err(unexpected_reply(CallKind::Write)),
            Err(error) => Err(region_request.write_error(&row, &error)),
        }
    }

    /// Applies any number of mutations, and returns the result of each, in order.
    ///
    /// Each mutation is atomic, and the batch is not: some may fail while others succeed. Mutations of the
    /// same row are applied in the order given.
    pub async fn batch(&self, mutations: impl IntoIterator<Item = Mutation>) -> Vec<Result<Outcome>> {
        let checked = mutations.into_iter().map(|mutation| mutation.validate().map(|()| mutation)).collect();
        let results = Results::new();
        let bundles = into_bundles(self.lanes(checked, &results).await);
        stream::iter(bundles).for_each_concurrent(MAX_LANES, |bundle| self.write_bundle(bundle, &results)).await;
        results.finish()
    }

    /// The lanes of a bundle are the parts of one write. With a session for each lane, every region would have to
    /// remember as many sessions as the table has regions.
    async fn write_bundle(&self, bundle: Vec<Lane<Mutation>>, results: &Results<Outcome>) {
        let bundle = match <[_; 1]>::try_from(bundle) {
            Ok([lane]) => return self.write_lane(lane, results).await,
            Err(bundle) => bundle,
        };
        let mut session = self.client.shared.sessions.take();
        let (id, mut next_part) = (session.next_id(), 0);
        let mut calls = FuturesUnordered::new();
        for items in bundle.into_iter().filter_map(|mut lane| lane.next_call()) {
            let first_part = next_part;
            next_part += items.len() as u32;
            calls.push(self.write_parts(id.clone(), first_part, items, results));
        }
        while calls.next().await.is_some() {}
    }

    async fn write_lane(&self, mut lane: Lane<Mutation>, results: &Results<Outcome>) {
        let mut session = self.client.shared.sessions.take();
        while let Some(items) = lane.next_call() {
            if let Some(unsent) = self.write_parts(session.next_id(), 0, items, results).await {
                return lane.positions().for_each(|position| results.fail(position, unsent.clone()));
            }
        }
    }

    /// Sends `items` as the parts of the write `id` from `first_part` on, and gives each its result. Returns an error
    /// if the rest of their lane must fail with it, unsent.
    async fn write_parts(
        &self,
        id: v1::WriteId,
        first_part: u32,
        items: Vec<(usize, Mutation)>,
        results: &Results<Outcome>,
    ) -> Option<Error> {
        let positions: Vec<_> = items.iter().map(|(position, _)| *position).collect();
        let position = |mutation: &v1::Mutation| positions[(mutation.part - first_part) as usize];
        let numbered =
            items.into_iter().zip(first_part..).map(|((_, mutation), part)| v1::Mutation { part, ..mutation.into() });
        let mut remaining = numbered.collect();
        let mut region_request = self.region_request(CallKind::Write, results.last_progress());
        let error = write_all(&self.client, &mut region_request, id, &mut remaining, position, results).await.err()?;
        for mutation in remaining {
            results.fail(position(&mutation), region_request.write_error(&mutation.row, &error));
        }
        // A later mutation must not overtake one of the same row that is in doubt, or that the caller will send again.
        match error.kind() {
            ErrorKind::OutcomeUnknown => Some(Error::unavailable(error.message())),
            ErrorKind::Unavailable => Some(error),
            _ if region_request.in_doubt_ranges().is_empty() => None,
            _ => Some(error),
        }
    }
}

/// Delivers the mutations in `remaining` under one id, with one call for each region that they now belong to. On
/// failure, `remaining` holds those that have no result.
async fn write_all(
    client: &Client,
    region_request: &mut RegionRequest<'_>,
    id: v1::WriteId,
    remaining: &mut Vec<v1::Mutation>,
    position: impl Fn(&v1::Mutation) -> usize,
    results: &Results<Outcome>,
) -> Result<()> {
    while let Some(first) = remaining.first() {
        let (region, server) = region_request.route(Target::Key(&first.row)).await?;
        let mutations = remaining.extract_if(.., |mutation| region.range.contains(&mutation.row)).collect();
        let request = Some(Request::Write(v1::Write { id: Some(id.clone()), mutations }));
        let mut call = v1::Call { request, accepts_prefix: true, ..Default::default() };
        let response = region_request.attempt(&region, server, &mut call).await;
        let Some(Request::Write(v1::Write { mutations: mut sent, .. })) = call.request else {
            unreachable!("set above")
        };
        match response {
            Ok(Some(Response::Write(reply))) if (1..=sent.len()).contains(&reply.results.len()) => {
                let cut_off = sent.split_off(reply.results.len());
                results.answer(sent.iter().map(&position).zip(reply.results.into_iter().map(Into::into)));
                if !cut_off.is_empty() {
                    region_request.reset_retries();
                    // This region has just renewed the write's session. Any other may forget an attempt that is in doubt.
                    if !remaining.iter().any(|mutation| region_request.is_in_doubt(&mutation.row)) {
                        region_request.extend(client.write_deadline(results.last_progress()));
                    }
                    remaining.splice(..0, cut_off);
                }
            }
            Ok(Some(_)) => {
                sent.iter().for_each(|mutation| results.fail(position(mutation), unexpected_reply(CallKind::Write)))
            }
            unsettled => {
                remaining.splice(..0, sent);
                unsettled?;
                if region_request.is_throttled() && region_request.in_doubt_ranges().is_empty() {
                    region_request.extend(client.write_deadline(results.last_progress()));
                }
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
