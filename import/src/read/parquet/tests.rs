//! The shapes that today's Python writers do not make, and damage. `tests/files` has the files that they do make.

use std::sync::Arc;

use parquet::column::writer::ColumnWriter;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::read::tests::{assert_refused, read, read_all_noting};

/// A leaf's definition levels, repetition levels and values.
type LeafData<'a> = (&'a [i16], &'a [i16], &'a [&'a str]);

/// A file with so many copies of one row group.
fn file(fields: &str, leaves: &[LeafData], groups: usize) -> Vec<u8> {
    let schema = Arc::new(parse_message_type(&format!("message m {{ {fields} }}")).unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, Arc::default()).unwrap();
    for _ in 0..groups {
        let mut group = writer.next_row_group().unwrap();
        for (definitions, repetitions, values) in leaves {
            let mut column = group.next_column().unwrap().unwrap();
            let [definitions, repetitions] =
                [*definitions, *repetitions].map(|levels| Some(levels).filter(|it| !it.is_empty()));
            match column.untyped() {
                ColumnWriter::Int32ColumnWriter(column) => {
                    let numbers: Vec<_> = values.iter().map(|value| value.parse().unwrap()).collect();
                    column.write_batch(&numbers, definitions, repetitions)
                }
                ColumnWriter::ByteArrayColumnWriter(column) => column.write_batch(
                    &Vec::from_iter(values.iter().map(|value| (*value).into())),
                    definitions,
                    repetitions,
                ),
                _ => panic!("the tests have no such type"),
            }
            .unwrap();
            column.close().unwrap();
        }
        group.close().unwrap();
    }
    writer.into_inner().unwrap()
}

fn old_lists(groups: usize) -> Vec<u8> {
    let fields = "required binary row (UTF8);
        repeated int32 bare;
        optional group two (LIST) { repeated int32 array; }
        optional group avro (LIST) { repeated group array { required binary s (UTF8); } }
        optional group hive (MAP) { repeated group map (MAP_KEY_VALUE) { required int32 key; optional int32 value; } }";
    let leaves: [LeafData; 6] = [
        (&[], &[], &["a", "b"]),
        (&[1, 1, 0], &[0, 1, 0], &["1", "2"]),
        (&[1, 2], &[0, 0], &["3"]),
        (&[2, 2, 0], &[0, 1, 0], &["x", "y"]),
        (&[0, 2, 2], &[0, 0, 1], &["4", "5"]),
        (&[0, 2, 3], &[0, 0, 1], &["6"]),
    ];
    file(fields, &leaves, groups)
}

#[test]
fn the_lists_and_maps_of_older_writers_become_json() {
    let rows =
        [r#"a f:bare=[1,2] f:two=[] f:avro=[{"s":"x"},{"s":"y"}]"#, r#"b f:bare=[] f:two=[3] f:hive={"4":null,"5":6}"#];
    assert_eq!(read(old_lists(5), ""), rows.repeat(5));
}

#[test]
fn a_null_key_is_a_bad_row_and_an_empty_text_is_a_value() {
    let leaves: [LeafData; 2] = [(&[1, 0, 1], &[], &["a", "c"]), (&[1, 1, 0], &[], &["", "x"])];
    let file = file("optional binary k (UTF8); optional binary v (UTF8);", &leaves, 1);
    assert_eq!(read(&*file, ""), ["a f:v=", "line 2: the key's column 'k' has no value", "c"]);
    assert_eq!(read(&*file, "--columns id,g:w")[0], "a g:w=");
    assert_refused(&*file, "--columns id", "the file has 2 columns");
    assert_refused(&*file, "--delimiter ;", "do not apply");
}

#[test]
fn a_column_whose_type_differs_between_files_is_noted_unless_it_has_only_nulls() {
    let part = |field: &str, values: LeafData| {
        let leaves: [LeafData; 2] = [(&[], &[], &["a"]), values];
        file(&format!("required binary row (UTF8); optional {field};"), &leaves, 1)
    };
    let numbers = part("int32 v", (&[1], &[], &["1"]));
    let nulls = part("int32 v", (&[0], &[], &[]));
    let texts = part("binary v (UTF8)", (&[1], &[], &["1"]));
    let notes = |files| read_all_noting(files, "--family f").1;
    assert!(notes(vec![numbers, texts.clone()]).contains("'v' holds string, and in an earlier file int32"));
    assert!(!notes(vec![nulls, texts.clone(), texts]).contains("earlier file"));
}

#[test]
fn files_that_were_cut_or_joined_are_refused() {
    let file = old_lists(1);
    assert_refused(&file[..file.len() - 1], "", "cut short");
    assert_refused(file.repeat(2), "", "joined into one");
    assert_refused([old_lists(3), file].concat(), "", "joined into one");
}

/// A panic on a decoding thread would show as the error below. In a release build it would abort the command.
#[test]
fn no_damaged_byte_causes_a_panic() {
    let good = old_lists(1);
    let mut panics = Vec::new();
    for (at, flipped) in (4..good.len()).flat_map(|at| [(at, 1), (at, 0x82)]) {
        let mut bad = good.clone();
        bad[at] ^= flipped;
        panics.extend(read(bad, "").last().is_some_and(|last| last.contains("cannot be decoded")).then_some(at));
    }
    assert_eq!(panics, [0usize; 0]);
}
