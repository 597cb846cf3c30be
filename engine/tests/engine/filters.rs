//! What the model of filters cannot check: chance, failures, time, and the cluster version.

use std::time::Duration;

use terrace_common::{ClusterVersion, Filter, KeyRange, Mutation, Result, Select, SharedClusterVersion};
use terrace_engine::PageRequest;

use crate::costs::{UNCACHED, load, owner};
use crate::owner::Owner;

fn filtered(filter: &str) -> Select {
    Select::new().filter(Filter::parse(filter).unwrap())
}

/// Gets one row, and scans one page.
async fn read(owner: &Owner, filter: &str) -> [Result<()>; 2] {
    let (view, select) = (owner.region.view(), filtered(filter));
    let got = async { view.prepare_reader(&select, 9).await?.get(&"row".into()).await }.await;
    [got.map(drop), view.scan(&PageRequest { select, ..PageRequest::default() }, 9).await.map(drop)]
}

#[tokio::test]
async fn a_random_sample_has_about_the_given_share_and_differs_each_time() {
    let mut owner = owner(UNCACHED).await;
    load(&mut owner, 1).await;
    let mut sample = async |chance: f64| {
        let select = filtered(&format!("RandomRowFilter({chance})"));
        owner.scan(PageRequest { select, ..PageRequest::default() }, 9, async |_| {}).await.0
    };
    assert_eq!((sample(0.0).await.len(), sample(1.0).await.len()), (0, 2000));
    let (first, second) = (sample(0.25).await, sample(0.25).await);
    // Ten standard deviations to either side.
    assert!((300..700).contains(&first.len()) && first != second, "{} rows", first.len());
}

#[tokio::test]
async fn a_sampled_row_that_spans_pages_is_whole() {
    let mut owner = owner(UNCACHED).await;
    let wide = (0..20).fold(Mutation::new("wide"), |row, n| row.put("f", [n], vec![7; 1 << 20]));
    owner.mutate(&wide, 1).await.unwrap();
    for _ in 0..20 {
        let request = PageRequest { select: filtered("RandomRowFilter(0.5)"), ..PageRequest::default() };
        let (rows, _) = owner.scan(request, 9, async |_| {}).await;
        assert!(matches!(rows.iter().map(|row| row.cells.len()).sum(), 0usize | 20));
    }
}

#[tokio::test]
async fn a_comparison_that_fails_fails_the_read() {
    let mut owner = owner(UNCACHED).await;
    owner.mutate(&Mutation::new("row").put("f", "count", 7i64.to_be_bytes()).put("f", "name", "Ada"), 1).await.unwrap();
    assert_eq!(read(&owner, "ColumnPrefixFilter('c') AND ValueFilter(=, 'long:7')").await, [Ok(()), Ok(())]);
    for filter in
        ["ValueFilter(!=, 'long:7')", "RowFilter(=, 'long:7')", "SingleColumnValueFilter('f', 'name', =, 'long:7')"]
    {
        for result in read(&owner, filter).await {
            assert!(result.unwrap_err().message().contains("needs 8 bytes, and has met 3"), "{filter}");
        }
    }
}

#[tokio::test]
async fn new_filters_are_refused_before_cluster_version_2() {
    let mut owner = owner(UNCACHED).await;
    owner.options.cluster_version = SharedClusterVersion::new(ClusterVersion::V1);
    owner.restart().await;
    assert_eq!(read(&owner, "RowFilter(=, 'regexstringnocase:a')").await, [Ok(()), Ok(())]);
    for result in read(&owner, "SKIP FuzzyRowFilter('a', '0')").await {
        assert!(result.unwrap_err().message().contains("needs cluster version 2"));
    }
}

#[tokio::test]
async fn a_search_of_a_family_name_that_passes_its_limits_fails_the_read() {
    let owner = owner(UNCACHED).await;
    // Each loop runs the 10,000 empty groups once more.
    let pattern = format!("{}f?(){{10000}}{}(?=)", "(?:".repeat(20), ")*".repeat(20));
    for result in read(&owner, &format!("FamilyFilter(=, 'javaregex:32:UTF-8:{pattern}')")).await {
        assert!(result.unwrap_err().message().contains("too much memory"));
    }
}

#[tokio::test]
async fn a_page_that_is_late_ends_between_ranges_without_rows() {
    let select = filtered("MultiRowRangeFilter('row010a', 'row010b', 'row100', 'row101', 'row190a', 'row190b')");
    for (reverse, rest) in [(false, KeyRange::new("row100", "row190b")), (true, KeyRange::new("row010a", "row101"))] {
        // One request to the store takes longer than a page may.
        let mut owner = crate::families::table(Duration::from_millis(300)).await;
        let request = PageRequest { select: select.clone(), reverse, ..PageRequest::default() };
        let page = owner.region.view().scan(&request, 9).await.unwrap();
        assert_eq!((page.rows.len(), page.rest), (0, Some(rest)));
        let (rows, _) = owner.scan(request, 9, async |_| {}).await;
        assert!(matches!(&rows[..], [row] if row.key == "row100"), "{rows:?}");
    }
}
