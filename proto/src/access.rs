//! Who is calling, and what they may do.
//!
//! A server's auth layer turns a call's certificate or token into a [`Credential`], which holds no secret. A service
//! looks the credential up among the tokens that it knows, which gives a [`Caller`].

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use terrace_common::{Error, ErrorKind, Result, check_table_name, text};
use terrace_env::clock::Clock;

use crate::cluster::TokenRecord;
use crate::v1;
pub use crate::v1::grant::Right;

/// The pattern of all tables. A right to it is also the right to the cluster as a whole.
pub const EVERYTHING: &str = "*";

pub type Sha256 = [u8; 32];

/// A new token's secret. Its 256 random bits are why a fast hash without salt is enough.
pub fn new_secret() -> Result<String> {
    let mut random = [0; 32];
    aws_lc_rs::rand::fill(&mut random).map_err(|_| Error::unavailable("the system gives no random numbers"))?;
    Ok(random.iter().fold("terrace_".to_owned(), |secret, byte| secret + &format!("{byte:02x}")))
}

pub fn sha256(secret: &[u8]) -> Sha256 {
    digest(&SHA256, secret).as_ref().try_into().expect("a SHA-256 has 32 bytes")
}

pub fn denied(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, message)
}

pub fn unknown_token() -> Error {
    denied("the token is not known: it has been revoked, or is another cluster's")
}

/// The proof of identity that came with a call.
#[derive(Clone, Copy)]
pub enum Credential {
    /// The call came with a node's certificate, or the server has authentication off.
    Trusted,
    Token(Sha256),
}

impl Credential {
    /// The credential that the auth layer attached to `request`. A call that has bypassed that layer is refused.
    pub fn of<T>(request: &tonic::Request<T>) -> Result<Self> {
        request.extensions().get().copied().ok_or_else(|| denied("the call has no credentials"))
    }
}

/// An authenticated caller, with its rights.
#[derive(Clone)]
pub enum Caller {
    Trusted,
    Token(Arc<v1::Token>),
}

impl Caller {
    /// Only identifies the caller. It must still pass [`Self::unexpired`].
    pub fn among<'a>(credential: Credential, mut known: impl Iterator<Item = &'a TokenRecord>) -> Result<Self> {
        let Credential::Token(sha256) = credential else { return Ok(Self::Trusted) };
        let token = known.find(|record| record.sha256 == sha256[..]).and_then(|record| record.token.clone());
        token.map(|token| Self::Token(Arc::new(token))).ok_or_else(unknown_token)
    }

    pub fn token_name(&self) -> Option<&str> {
        if let Self::Token(token) = self { Some(&token.name) } else { None }
    }

    /// Refuses a token that has expired. The clock is read only for a token that can expire.
    pub fn unexpired(self, clock: &Clock) -> Result<Self> {
        let Self::Token(token) = &self else { return Ok(self) };
        if token.expires_ms == 0 {
            return Ok(self);
        }
        let name = || text::quote(&token.name);
        match clock.now_ms() {
            Some(now_ms) if now_ms < token.expires_ms => Ok(self),
            Some(_) => Err(denied(format!("token {} has expired", name()))),
            None => Err(Error::unavailable(format!(
                "the server has yet to agree on the time with the others, so it cannot tell if token {} is still valid",
                name()
            ))),
        }
    }

    pub fn may(&self, right: Right, table: &str) -> bool {
        let Self::Token(token) = self else { return true };
        // A right from a later release reads as `Unspecified`, which is below all others.
        token.grants.iter().any(|grant| grant.right() >= right && covers(&grant.tables, table))
    }

    pub fn require(&self, right: Right, table: &str) -> Result<()> {
        match self {
            Self::Token(token) if !self.may(right, table) => {
                let right = right.as_str_name().trim_start_matches("RIGHT_").to_lowercase();
                let what = if table == EVERYTHING { "all tables," } else { "table" };
                let (name, table) = (text::quote(&token.name), text::quote(table));
                Err(denied(format!("token {name} lacks the {right} right to {what} {table}")))
            }
            _ => Ok(()),
        }
    }
}

fn covers(pattern: &str, table: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == table, |beginning| table.starts_with(beginning))
}

pub fn check_grant(grant: &v1::Grant) -> Result<()> {
    if grant.right() == Right::Unspecified {
        return Err(Error::invalid("a right is read, write or admin"));
    }
    if grant.tables == EVERYTHING {
        return Ok(());
    }
    check_table_name(grant.tables.strip_suffix('*').unwrap_or(&grant.tables))
        .map_err(|error| error.context("a right is to a table, or to the beginning of names followed by *"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_right_includes_the_lesser_ones_and_only_its_own_tables() {
        let grants = [(Right::Write as i32, "users"), (Right::Admin as i32, "app:*"), (9, "*")];
        let grants = grants.map(|(right, tables)| v1::Grant { right, tables: tables.into() }).into();
        let caller = Caller::Token(Arc::new(v1::Token { grants, ..Default::default() }));
        for (right, table, allowed) in [
            (Right::Read, "users", true),
            (Right::Write, "users", true),
            (Right::Admin, "users", false),
            (Right::Read, "users2", false),
            (Right::Admin, "app:a", true),
            (Right::Read, "app", false),
            (Right::Read, EVERYTHING, false),
        ] {
            assert_eq!(caller.require(right, table).is_ok(), allowed, "{right:?} {table}");
        }
    }

    #[test]
    fn a_token_expires_by_the_agreed_clock_and_is_not_accepted_without_one() {
        let clock = Clock::default();
        let refusal = |expires_ms| {
            let caller = Caller::Token(Arc::new(v1::Token { expires_ms, ..Default::default() }));
            caller.unexpired(&clock).err().map(|error| error.kind())
        };
        assert_eq!([0, 1, u64::MAX].map(refusal), [None, Some(ErrorKind::Denied), None]);
        clock.wait_for_others();
        assert_eq!([0, u64::MAX].map(refusal), [None, Some(ErrorKind::Unavailable)]);
    }

    #[test]
    fn a_call_that_has_bypassed_the_auth_layer_is_refused() {
        assert!(Credential::of(&tonic::Request::new(())).is_err());
    }
}
