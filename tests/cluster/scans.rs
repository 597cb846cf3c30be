//! Scans, counts and exports across regions, and the splits that their load causes.

use terrace_client::{Family, Filter, KeyRange, Mutation, NewTable, Scan};
use terrace_tests::until;

use crate::{cluster, fill, key};

#[tokio::test]
async fn a_small_region_splits_among_the_rows_that_are_often_scanned_or_counted() {
    let cluster = cluster(1, 3, &["split.load=500"]).await;
    let hot = Scan::new().range(KeyRange::new(key(80), key(88)));
    let hot = hot.filter(Filter::KeyOnly { length_as_value: false });
    for (name, scan, only_counts) in
        [("scanned", hot.clone(), false), ("counted", hot.clone(), true), ("reversed", hot.reverse(), true)]
    {
        let table = cluster.table(name, &[]).await;
        fill(&table, 0..100).await;
        let read = async || match only_counts {
            true => table.count(scan.clone()).await.unwrap(),
            false => terrace_tests::scan(&table, scan.clone()).await.len() as u64,
        };
        until(&format!("a split of {name}"), async || {
            for _ in 0..20 {
                assert_eq!(futures::future::join_all((0..40).map(|_| read())).await, [8; 40]);
            }
            table.regions().await.unwrap().len() > 1
        })
        .await;
        let border = String::from_utf8_lossy(&cluster.regions(&table).await[1].range.start).into_owned();
        assert!((key(81)..key(88)).contains(&border), "{name}: {border}");
    }
}

#[tokio::test]
async fn many_regions_export_and_count_as_one_does() {
    let cluster = cluster(1, 3, &[]).await;
    for order in ["ascending", "descending"] {
        let [whole, divided] = ["whole", "divided"].map(|shape| format!("{shape}_{order}"));
        for (name, borders) in [(&whole, 0..0), (&divided, 1..12)] {
            let mut new = borders.fold(NewTable::new(name).family(Family::new("f")), |new, n| new.split(key(n * 5)));
            if order == "descending" {
                new = new.descending();
            }
            cluster.client().create_table(new).await.unwrap();
            let rows = (0..50).map(|n| Mutation::new(key(n)).put_at("f", format!("q{}", n / 20), 1, n.to_string()));
            cluster.client().table(name).batch(rows).await.into_iter().for_each(|result| drop(result.unwrap()));
        }
        let (low, high) = (key(10), key(32));
        let choices: [&[&str]; 8] = [
            &[],
            &["--reverse"],
            &["--start", &low, "--stop", &high],
            &["--start", &high, "--stop", &low],
            &["--prefix", "row00002"],
            &["--limit", "12"],
            &["--filter", "PageFilter(12)"],
            &["--filter", "WHILE ValueFilter(!=, 'binary:23')"],
        ];
        for choice in choices {
            for command in [&["export"][..], &["export", "--format", "csv"], &["count"]] {
                let run = async |table: &str| cluster.run(&[command, &[table], choice].concat()).await;
                let expected = run(&whole).await;
                assert!(
                    !choice.is_empty() || expected.contains(if command[0] == "count" { "50" } else { "row000049" })
                );
                assert_eq!(run(&divided).await, expected, "{order}: {command:?} {choice:?}");
            }
        }
    }
}
