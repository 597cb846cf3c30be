use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use terrace_common::{Error, ErrorKind, Family, FamilyId, Result, Schema, TableId, check_table_name, limits, text};
use terrace_proto::access::{Caller, Right};
use terrace_proto::cluster::{Catalog, InitialRegion, TableRecord};
use terrace_proto::v1;

use crate::catalog;
use crate::office::Office;
use crate::plan::{Fleet, Situation};

const MOST_SPLITS: usize = 100_000;
const MOST_REPLICAS: u32 = 9;
/// Servers that were started together with the command may take this long to report.
const JOINING_TIME: Duration = Duration::from_secs(3);

pub(super) async fn create(office: Arc<Office>, request: v1::CreateTableRequest) -> Result<v1::Table> {
    let v1::CreateTableRequest { request_id, name, families, mut splits, replicas, descending } = request;
    let mut schema =
        Schema { id: TableId(0), name: name.clone(), generation: 1, enabled: true, descending, families: Vec::new() };
    schema.families =
        (1..).zip(families).map(|(id, family)| Ok((FamilyId(id), family.try_into()?))).collect::<Result<_>>()?;
    sort_and_check(&mut schema)?;
    splits.iter().try_for_each(|key| limits::check_row_key(key)).map_err(|error| error.context("bad split key"))?;
    splits.sort();
    splits.dedup();
    if splits.len() > MOST_SPLITS {
        return Err(Error::invalid(format!("there are {} split keys, and the limit is {MOST_SPLITS}", splits.len())));
    }
    let replicas = replicas.unwrap_or(office.options.default_replicas);
    let make = |catalog: &mut Catalog| {
        schema.id = TableId(catalog::allocate(catalog));
        let starts = [Bytes::new()].into_iter().chain(splits);
        let initial_regions = starts
            .map(|start| InitialRegion { region_id: catalog::allocate(catalog), start, members: Vec::new() })
            .collect();
        let next_family_id = schema.families.len() as u32 + 1;
        Ok(TableRecord {
            schema: Some((&schema).into()),
            replicas,
            next_family_id,
            initial_regions,
            ..TableRecord::default()
        })
    };
    add(&office, request_id, &name, replicas, make).await?;
    until_founded(&office, &name).await
}

/// Enters a new table into the catalog, placed on servers.
pub(super) async fn add(
    office: &Office,
    request_id: u64,
    name: &str,
    replicas: u32,
    make: impl FnOnce(&mut Catalog) -> Result<TableRecord>,
) -> Result<()> {
    check_new(&office.catalog(), request_id, name, replicas)?;
    office.listen().await;
    office.until(JOINING_TIME, |situation| (Fleet::new(situation).takers() >= replicas as usize).then_some(())).await;
    office
        .edit_once(request_id, |catalog| {
            check_new(catalog, request_id, name, replicas)?;
            let table = make(catalog)?;
            let id = catalog::table_id(&table);
            catalog.tables.insert(name.to_owned(), table);
            office.place(catalog, id)
        })
        .await
}

pub(super) fn check_new(catalog: &Catalog, request_id: u64, name: &str, replicas: u32) -> Result<()> {
    check_table_name(name)?;
    if !(1..=MOST_REPLICAS).contains(&replicas) {
        return Err(Error::invalid(format!("a table has 1 to {MOST_REPLICAS} replicas, not {replicas}")));
    }
    if catalog.tables.contains_key(name) && !catalog.requests.contains(&request_id) {
        return Err(Error::new(ErrorKind::AlreadyExists, format!("table {} already exists", text::quote(name))));
    }
    Ok(())
}

pub(super) async fn until_founded(office: &Office, name: &str) -> Result<v1::Table> {
    let founded =
        |situation: Situation| situation.catalog.tables.get(name).is_none_or(|table| table.initial_regions.is_empty());
    office.until_done("starting the table's regions", founded).await?;
    catalog::table(&office.catalog(), name).map(public)
}

pub(super) async fn alter(office: Arc<Office>, request: v1::AlterTableRequest) -> Result<v1::Table> {
    let name = &request.name;
    office
        .edit_once(request.request_id, |catalog| {
            office.check_schema_is_current(catalog::table(catalog, name)?)?;
            let table = altered(catalog::table(catalog, name)?.clone(), &request)?;
            // A region's first replicas must all start from one schema, however late some are seeded.
            if !table.initial_regions.is_empty() {
                return Err(Error::unavailable("the table is still being created"));
            }
            catalog.tables.insert(name.clone(), table);
            Ok(())
        })
        .await?;
    let table = catalog::table(&office.catalog(), name)?.clone();
    let (id, generation) = (catalog::table_id(&table), catalog::schema(&table).generation);
    let applied = |Situation { map, catalog, .. }: Situation| {
        let all = map.chain(id).is_some_and(|chain| chain.iter().all(|region| region.generation >= generation));
        all || catalog::table_by_id(catalog, id).is_none()
    };
    office.until_done("the change of the table's regions", applied).await?;
    Ok(public(&table))
}

fn altered(mut table: TableRecord, request: &v1::AlterTableRequest) -> Result<TableRecord> {
    let before = Schema::try_from(catalog::schema(&table))?;
    let mut schema = Schema { enabled: request.enabled.unwrap_or(before.enabled), ..before.clone() };
    for name in &request.drop_families {
        schema.families.remove(schema.position(name)?);
    }
    for family in &request.set_families {
        let family = Family::try_from(family.clone())?;
        match schema.position(&family.name) {
            Ok(at) => schema.families[at].1 = family,
            Err(_) => {
                schema.families.push((FamilyId(table.next_family_id), family));
                table.next_family_id += 1;
            }
        }
    }
    sort_and_check(&mut schema)?;
    schema.generation += u64::from(schema != before);
    Ok(TableRecord { schema: Some((&schema).into()), ..table })
}

fn sort_and_check(schema: &mut Schema) -> Result<()> {
    schema.families.sort_by(|a, b| a.1.name.cmp(&b.1.name));
    schema.validate()
}

pub(super) async fn drop(office: Arc<Office>, request: v1::DropTableRequest) -> Result<v1::DropTableResponse> {
    office.listen().await;
    let mut replicas = Vec::new();
    office
        .edit_once(request.request_id, |catalog| {
            let id = catalog::table_id(catalog::table(catalog, &request.name)?);
            replicas = office
                .look(|situation| situation.map.overlapping(id, &Default::default()).map(|region| region.id).collect());
            catalog.tables.remove(&request.name);
            Ok(())
        })
        .await?;
    // Clients that know the regions could go on writing to them. Servers that are down remove theirs later.
    let replicas: std::collections::HashSet<_> = replicas.into_iter().collect();
    let removed = |Situation { map, now, .. }: Situation| {
        replicas.iter().all(|id| map.region(*id).is_none())
            && !map.strays.keys().any(|(node, id)| replicas.contains(id) && map.is_up(*node, now))
    };
    office.until_done("the removal of the table's regions", removed).await.map(|()| v1::DropTableResponse {})
}

pub(super) async fn describe(office: Arc<Office>, request: v1::DescribeTableRequest) -> Result<v1::Table> {
    catalog::table(&office.catalog(), &request.name).map(public)
}

pub(super) async fn list(office: Arc<Office>, caller: Caller) -> Result<v1::ListTablesResponse> {
    let catalog = office.catalog();
    let tables = catalog.tables.values().map(public).filter(|table| caller.may(Right::Read, &table.name));
    Ok(v1::ListTablesResponse { tables: tables.collect() })
}

fn public(table: &TableRecord) -> v1::Table {
    let schema = catalog::schema(table);
    let families = schema.families.into_iter().filter_map(|entry| entry.family).collect();
    v1::Table {
        name: schema.name,
        families,
        replicas: table.replicas,
        enabled: schema.enabled,
        descending: schema.descending,
    }
}
