//! Keeps an index of users by city up to date, from the users' change stream. Start `terrace standalone` first, or set
//! `TERRACE_ADDR`.
//!
//! The index table has three kinds of rows:
//!
//! | Key | Holds |
//! | --- | --- |
//! | `city/CITY/USER` | Nothing. A scan of a city's prefix finds its users |
//! | `user/USER` | The city under which the user is listed, since a change does not carry the old value |
//! | `token` | How far the index is |

#![allow(clippy::disallowed_methods, reason = "Terrace bans direct use of the runtime only in its own code")]

use std::time::Duration;

use terrace_client::{ChangeEvent, ChangeQuery, Client, ErrorKind, Family, KeyRange, NewTable, Result, Scan, Table};

#[tokio::main]
pub async fn main() -> Result<()> {
    let client = Client::connect(std::env::var("TERRACE_ADDR").unwrap_or("127.0.0.1:7400".into())).await?;
    let (users, index) = (client.table("example_cities"), client.table("example_by_city"));
    let with_history = NewTable::new(users.name()).history(Duration::from_secs(3600));
    for table in [with_history, NewTable::new(index.name())] {
        match client.create_table(table.family(Family::new("f"))).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => drop(created?),
        }
    }
    let by_city = Index { users: users.clone(), index };

    for (user, city) in [("ada", "London"), ("alan", "London"), ("edsger", "Austin"), ("grace", "New York")] {
        users.put(user, "f", "v", city).await?;
    }
    by_city.catch_up().await?;
    println!("London has {:?}", by_city.users_in("London").await?);

    users.put("alan", "f", "v", "Manchester").await?;
    users.put("edsger", "f", "v", "Manchester").await?;
    users.delete("ada").await?;
    users.delete_range(KeyRange::new("e", "h")).await?;
    by_city.catch_up().await?;
    for city in ["London", "Manchester", "New York"] {
        println!("now {city} has {:?}", by_city.users_in(city).await?);
    }
    Ok(())
}

struct Index {
    users: Table,
    index: Table,
}

impl Index {
    /// Applies the changes so far. A service would add `.follow()` to the query, and so never return.
    async fn catch_up(&self) -> Result<()> {
        let query = match value(&self.index, b"token").await? {
            Some(token) => ChangeQuery::new().after(String::from_utf8_lossy(&token).parse()?),
            None => return self.rebuild().await,
        };
        let mut changes = self.users.changes(query);
        while let Some(change) = changes.next().await {
            let change = match change {
                // The token is older than the history, for example.
                Err(error) if error.kind() == ErrorKind::Invalid => return self.rebuild().await,
                change => change?,
            };
            match &change.event {
                ChangeEvent::DeleteRange(range) | ChangeEvent::Load(range) => self.update_range(range).await?,
                // Updates can be repeated, so it is enough to store a token now and then.
                ChangeEvent::Progress => self.index.put("token", "f", "v", change.token.to_string()).await?,
                event => {
                    for change in event.rows() {
                        self.update(&change.row).await?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Takes a token before it reads the table, so that the stream has whatever the scan misses.
    async fn rebuild(&self) -> Result<()> {
        let start =
            self.users.changes(ChangeQuery::new().from_now()).next().await.expect("a stream has a first event")?;
        self.update_range(&KeyRange::all()).await?;
        self.index.put("token", "f", "v", start.token.to_string()).await
    }

    /// Updates the users in a range that exist, and those that are listed.
    async fn update_range(&self, range: &KeyRange) -> Result<()> {
        let end = if range.end.is_empty() { KeyRange::prefix("user/").end.to_vec() } else { user_key(&range.end) };
        let listed = KeyRange::new(user_key(&range.start), end);
        for (table, range, prefix) in [(&self.users, range.clone(), ""), (&self.index, listed, "user/")] {
            let mut rows = table.scan(Scan::new().range(range));
            while let Some(row) = rows.next().await {
                self.update(&row?.key[prefix.len()..]).await?;
            }
        }
        Ok(())
    }

    /// Lists a user under the city that the table has now. In this order, a crash after any step leaves no stray entry.
    async fn update(&self, user: &[u8]) -> Result<()> {
        let (city, listed) = (value(&self.users, user).await?, value(&self.index, &user_key(user)).await?);
        if let Some(old) = listed.filter(|old| Some(old) != city.as_ref()) {
            self.index.delete(city_key(&old, user)).await?;
        }
        let Some(city) = city else { return self.index.delete(user_key(user)).await };
        self.index.put(user_key(user), "f", "v", &city).await?;
        self.index.put(city_key(&city, user), "f", "v", "").await
    }

    async fn users_in(&self, city: &str) -> Result<Vec<String>> {
        let prefix = city_key(city.as_bytes(), b"");
        let (mut rows, mut users) = (self.index.scan(Scan::new().prefix(&prefix)), Vec::new());
        while let Some(row) = rows.next().await {
            users.push(String::from_utf8_lossy(&row?.key[prefix.len()..]).into_owned());
        }
        Ok(users)
    }
}

/// The one column that both tables use.
async fn value(table: &Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(table.get(key).await?.and_then(|row| row.value("f", "v").map(<[u8]>::to_vec)))
}

fn user_key(user: &[u8]) -> Vec<u8> {
    [b"user/", user].concat()
}

fn city_key(city: &[u8], user: &[u8]) -> Vec<u8> {
    [b"city/", city, b"/", user].concat()
}
