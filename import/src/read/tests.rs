//! Files as people save them, and the rows or the refusal that each must give.

use std::io::{Cursor, Write};
use std::sync::Arc;

use parking_lot::Mutex;

use super::*;
use crate::value::ValueType;

const CLEAN: &str = "id,name,city\n007,Zoë Müller,São Paulo\n2,\"Smith, \"\"Al\"\"\nJr\",\n";
const ROWS: [&str; 2] = ["007 f:name=Zoë Müller f:city=São Paulo", "2 f:name=Smith, \"Al\"\nJr"];

/// Parses options in the spelling of `terrace import`.
fn parse_flags(flags: &str) -> ReadOptions {
    let mut options = ReadOptions::default();
    let mut words = flags.split_whitespace();
    while let Some(flag) = words.next() {
        let mut value = || words.next().unwrap();
        match flag {
            "--family" => options.family = Some(value().into()),
            "--key" => options.key = Some(value().into()),
            "--columns" => options.columns = Some(value().split(',').map(String::from).collect()),
            "--delimiter" => options.delimiter = Some(parse_delimiter(value()).unwrap()),
            "--encoding" => options.encoding = Some(parse_encoding(value()).unwrap()),
            "--skip-lines" => options.skip_lines = Some(value().parse().unwrap()),
            "--key-separator" => options.key_separator = Some(value().into()),
            "--quote-escape" => {
                options.quote_escape =
                    Some(if value() == "doubled" { QuoteEscape::Doubled } else { QuoteEscape::Backslash });
            }
            "--no-quotes" => options.no_quotes = true,
            _ => panic!("unknown flag {flag}"),
        }
    }
    options
}

/// Reads a file for a table with the families `f` and `g`. Returns each entry or error as text, and all notes.
pub(super) fn read_noting(file: impl Into<Vec<u8>>, flags: &str) -> (Vec<String>, String) {
    read_all_noting(vec![file.into()], flags)
}

/// The same for several files of one import.
pub(super) fn read_all_noting(files: Vec<Vec<u8>>, flags: &str) -> (Vec<String>, String) {
    let options = parse_flags(flags);
    let families = Families { table: "t".into(), all: vec!["f".into(), "g".into()], given: options.family.clone() };
    let noted = Arc::new(Mutex::new(String::new()));
    let sink = noted.clone();
    let notes: Notes = Arc::new(move |remark| *sink.lock() += remark);
    let mut seen = Vec::new();
    let context =
        ReadContext { options, families, partition: Vec::new(), sibling_key: None, first_types: Arc::default(), notes };
    for file in files {
        let outcome = open(Box::new(Cursor::new(file)), None, context.clone()).and_then(|mut entries| {
            while let Some(Entry { line, parsed }) = entries.next()? {
                let row = parsed.and_then(Row::checked);
                seen.push(row.map_or_else(|error| format!("line {line}: {error}"), |row| show(&row)));
            }
            Ok(())
        });
        seen.extend(outcome.err().map(|error| format!("refused: {error}")));
    }
    (seen, noted.lock().clone())
}

/// Shows tuple keys as such, and escapes only what is no text.
fn show(row: &Row) -> String {
    let text = |bytes: &[u8]| match str::from_utf8(bytes) {
        Ok(text) if !text.contains('\0') => text.to_owned(),
        _ => terrace_common::text::escape(bytes),
    };
    let mut shown = ValueType::Tuple.format(&row.key).unwrap_or_else(|| text(&row.key));
    for (ttl, put) in row.cells() {
        let at = put.timestamp.map(|timestamp| format!("@{timestamp}")).unwrap_or_default();
        shown += &format!(" {}:{}{at}={}", put.family, text(&put.qualifier), text(&put.value));
        shown += &ttl.map(|ttl| format!(" for {ttl:?}")).unwrap_or_default();
    }
    shown
}

pub(super) fn read(file: impl Into<Vec<u8>>, flags: &str) -> Vec<String> {
    read_noting(file, &format!("--family f {flags}")).0
}

#[track_caller]
pub(super) fn assert_refused(file: impl Into<Vec<u8>>, flags: &str, cause: &str) {
    let seen = read(file, flags);
    assert!(seen.last().is_some_and(|last| last.starts_with("refused: ") && last.contains(cause)), "{seen:?}");
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_way_of_saving_gives_the_same_rows_and_is_reported() {
    let with = |delimiter: &str| CLEAN.replace(", ", "\0").replace(',', delimiter).replace('\0', ", ");
    let marked = format!("\u{feff}{CLEAN}");
    let files: [(Vec<u8>, &str); 20] = [
        (CLEAN.into(), ""),
        (CLEAN.trim_end().into(), ""),
        (CLEAN.replace('\n', "\r\n").into(), ""),
        (CLEAN.replace('\n', "\r").into(), ""),
        (format!("\n{CLEAN},,\n \n\x1a").into(), ""),
        (CLEAN.replace("id,name,city", " id ,\"name\" ,city\u{a0},,").into(), ""),
        (marked.clone().into(), "byte-order mark"),
        (utf16(&marked, u16::to_le_bytes), "UTF-16LE"),
        (utf16(CLEAN, u16::to_be_bytes), "UTF-16BE"),
        (encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(), "windows-1252: line 2 has 'Zoë Müller'"),
        (with(";").into(), "semicolon"),
        (with("\t").into(), "tab"),
        (format!("sep=^\n{}", with("^")).into(), "sep="),
        (format!("Customers\n{CLEAN}").into(), "header is on line 2"),
        (format!("Customers,,\n,,\n{CLEAN}").into(), "header is on line 3"),
        (format!("Exported:,today\n\n{CLEAN}").into(), "header is on line 3"),
        (format!("# a, b\n{CLEAN}").into(), "header is on line 2"),
        (CLEAN.replace("\n2,", "\n\u{feff}id,name,city\n2,").into(), "line 3 has the names"),
        ([gzip(&CLEAN[..9]), gzip(&CLEAN[9..])].concat(), "gzip"),
        (zstd::encode_all(CLEAN.as_bytes(), 1).unwrap(), "zstd"),
    ];
    for (file, detected) in files {
        let (rows, notes) = read_noting(&*file, "--family f");
        assert_eq!(rows, ROWS, "{}", file.escape_ascii());
        assert!(
            notes.contains(detected) && notes.is_empty() == detected.is_empty(),
            "{}: {notes}",
            file.escape_ascii()
        );
    }
}

#[test]
fn values_are_stored_as_typed() {
    assert_eq!(
        read("k,a,b,c\n 1 ,1.10,\"Heroes\" (live),5\" \\n\n", ""),
        [r#" 1  f:a=1.10 f:b="Heroes" (live) f:c=5" \n"#]
    );
    assert_eq!(read("k,a\n1,\"x\r\ny\"\n", ""), ["1 f:a=x\r\ny"]);
    assert_eq!(read("k,a\n1,\"x\n", "--no-quotes"), ["1 f:a=\"x"]);
}

#[test]
fn decimal_commas_do_not_hide_the_semicolons() {
    assert_eq!(read("Prices\nid;price\na;1,5\nb;2,5\n", ""), ["a f:price=1,5", "b f:price=2,5"]);
    assert_refused("id;price,net\na;1,5\n", "", "a comma or a semicolon");
    assert_eq!(read("id;price,net\na;1,5\n", "--delimiter ;"), ["a f:price,net=1,5"]);
}

#[test]
fn the_key_is_found_in_any_case_and_spacing() {
    assert_eq!(read("As of May 5, 2026\nname, User ID ,age\nada,7,36\n", "--key userid"), ["7 f:name=ada f:age=36"]);
    assert_eq!(read("ID,id\n1,2\n", "--key id"), ["2 f:ID=1"]);
    assert_refused("ID,id\n1,2\n", "--key Id", "could mean 'ID' or 'id'");
    assert_refused("a,b\n1,2\n", "--key c", "there are: 'a', 'b'");
}

#[test]
fn a_header_that_does_not_fit_the_data_is_not_taken_for_a_title() {
    assert_eq!(read("a,b\n1,2,3\n4,5,6\n", "")[0], "line 2: it has 3 fields, and the header has 2");
    assert_eq!(read(",a\n0,x\n1,y\n", ""), ["0 f:a=x", "1 f:a=y"]);
    assert_eq!(read("a,b,c\nk,v\n1,2\n", "--skip-lines 1"), ["1 f:v=2"]);
    assert_refused("k,a,a\n1,2,3\n", "", "two columns are named 'a'");
    assert_refused("k a\n1 2\n", "", "use --delimiter");
}

#[test]
fn bad_lines_have_their_numbers_whatever_the_line_end() {
    let file =
        b"k,a,,b\r1,\"x\ry\",,\r\r2,short\r,x,,\r3,x,y,z\r4,\"a,\"b,,\r5,\xc3\xa9\xff,,\r6,,,\r7,\"open\r8,x,,\r";
    let seen = read(file, "");
    let expected = [
        "1 f:a=x\ny",
        "line 5: it has 2 fields",
        "line 6: the row key is empty",
        "line 7: field 3 has a value",
        "line 8: a field goes on after its closing quote",
        "line 9: the text near '5,é\\xFF,,'",
        "6",
        "refused: line 11: a quote is never closed",
    ];
    assert!(
        seen.len() == expected.len() && seen.iter().zip(expected).all(|(seen, start)| seen.starts_with(start)),
        "{seen:#?}"
    );
}

#[test]
fn a_file_without_a_header_takes_its_names_from_columns() {
    let file = "0041;LATIN CAPITAL LETTER A;Lu;;\n3400;<CJK Ideograph, First>;Lo;;x\n";
    let rows = ["0041 f:name=LATIN CAPITAL LETTER A", "3400 f:name=<CJK Ideograph, First> g:b=x"];
    assert_eq!(read(file, "--columns code,name,,a,g:b --delimiter ;"), rows);
    assert_eq!(read(file, "--columns code,name,,a,g:b"), rows);
}

#[test]
fn import_tsv_mappings_work_and_know_no_quotes() {
    let read = |columns: &str| read_noting("\"x\"\tk\t5\ty\t1000\n", &format!("--columns {columns}")).0;
    assert_eq!(read("f:a,HBASE_ROW_KEY,HBASE_TS_KEY,g,HBASE_CELL_TTL"), ["k f:a@5=\"x\" for 1s g:@5=y for 1s"]);
    let short = read_noting("k\t5\tx\nl\t6\nm\n", "--columns HBASE_ROW_KEY,HBASE_TS_KEY,f:a,f:b --delimiter tab").0;
    assert_eq!(short, ["k f:a@5=x", "l", "line 3: it has 1 field, and --columns has 4"]);
    assert!(read("d:a,HBASE_ROW_KEY,,,")[0].contains("has no family 'd'"));
    assert!(read("a,b,,,")[0].contains("needs a family"));
}

#[test]
fn a_code_page_is_noticed_wherever_it_first_shows_and_is_not_guessed_from_little() {
    let long = format!("k,a\n{}", format!("1,{}\n", "x".repeat(1000)).repeat(600));
    let (rows, notes) = read_noting([long.as_bytes(), b"2,caf\xe9 cr\xe8me\n"].concat(), "--family f");
    assert_eq!((rows.len(), &*rows[600]), (601, "2 f:a=café crème"));
    assert!(notes.contains("line 602"), "{notes}");

    assert_eq!(read(b"id,name\n1,M\xe1laga\n", ""), ["1 f:name=Málaga"]);

    let cyrillic = |text: &str| encoding_rs::WINDOWS_1251.encode(&format!("k,a\n1,{text}\n")).0.into_owned();
    assert_refused(cyrillic("Москва"), "", "--encoding");
    assert_eq!(read(cyrillic("Москва"), "--encoding cp1251"), ["1 f:a=Москва"]);
    let prose = "Москва стоит на реке и остаётся самым большим городом страны уже много лет подряд";
    assert_eq!(read(cyrillic(prose), ""), [format!("1 f:a={prose}")]);
    let joined = [cyrillic(prose), "2,да\n".into()].concat();
    assert!(read_noting(joined, "--family f").1.contains("seem to be UTF-8"));
}

#[test]
fn characters_survive_the_borders_between_chunks() {
    let value = "é😀".repeat(100_000);
    let file = format!("k,a\n1,{value}\n");
    for file in [utf16(&format!("\u{feff}{file}"), u16::to_le_bytes), file.into()] {
        assert!(read(file, "") == [format!("1 f:a={value}")]);
    }
}

#[test]
fn json_members_are_stored_as_written() {
    let file = "{\"id\": 7, \"price\":1.10 ,\"tags\":[1, {\"a\":\"}\"}],\"no\":null,\"g:s\":\"a\\nb\"}\n\n{\"x\":true,\"id\":\"k\"}\n{\"x\":1}\n[]\n{\"id\":";
    let seen = read(file, "");
    assert_eq!(seen[..2], ["7 f:price=1.10 f:tags=[1, {\"a\":\"}\"}] g:s=a\nb", "k f:x=true"]);
    for (seen, start) in
        seen[2..5].iter().zip(["line 4: there is no column 'id'", "line 5: this is JSON, but no", "line 6: bad JSON"])
    {
        assert!(seen.starts_with(start), "{seen}");
    }
}

#[test]
fn a_remark_does_not_turn_json_into_csv() {
    let file = "// dump\n{\"id\":1,\"a\":2}\n";
    assert!(read(file, "")[0].starts_with("line 1: bad JSON"));
    assert_eq!(read(file, "--skip-lines 1"), ["1 f:a=2"]);
}

#[test]
fn exported_rows_keep_their_bytes_and_timestamps() {
    let file = r#"{"row":"\\x41","cells":[{"column":"g:\\\\","timestamp":2,"value":""},{"column":"f:","value":"v"}]}"#;
    assert_eq!(read(file, ""), ["A g:\\@2= f:=v"]);
    assert_eq!(read(file.replace(":2,", r#":2,"ttl_ms":5,"#), ""), ["A f:=v g:\\@2= for 5ms"]);
    assert!(read(file.replace(":2,", r#":2,"ttl_ms":0,"#), "")[0].starts_with("line 1: "));
    assert!(read(file.replace("g:", "h:"), "")[0].contains("has no family 'h'"));
}

#[test]
fn what_is_no_table_is_refused_by_name() {
    assert_refused(b"PK\x03\x04....", "", "workbook");
    assert_refused("[\n{\"a\":1}]", "", "JSON array");
    assert_refused(&gzip(CLEAN)[..30], "", "gzip data is damaged");
    assert_refused(&zstd::encode_all(CLEAN.as_bytes(), 1).unwrap()[..30], "", "zstd data is damaged");
    assert_refused([&[b'a'; 257][..], b"ustar\x0000"].concat(), "", "tar archive");
    assert_refused(b"BZh51AY&SY", "", "bzip2");
    assert_refused(&gzip(CLEAN)[10..], "", "no text");
    assert_refused(r#"{"id":{"0":1},"v":{"0":2}}"#, "", "orient='records'");
    assert_refused("| a | b |\n|---|---|\n| 1 | 2 |\n", "", "drawn as text");
    assert!(read("", "").is_empty());
}

#[test]
fn a_zstd_frame_may_have_the_longest_window() {
    let header = [0x28, 0xb5, 0x2f, 0xfd, 0, (31 - 10) << 3, 8 << 3 | 1, 0, 0];
    assert_eq!(read([&header[..], b"k,a\n1,x\n"].concat(), ""), ["1 f:a=x"]);
}

#[test]
fn a_key_of_several_columns_is_a_tuple_unless_it_has_a_separator() {
    let file = "Title\ndevice,ts,\"a,b\",v\nd/1,7,x,1\nd,,y,2\n,,z,3\n";
    let tuples = read(file, "--key TS,device");
    assert_eq!(tuples[..2], [r#"("7", "d/1") f:a,b=x f:v=1"#, r#"("", "d") f:a,b=y f:v=2"#]);
    assert_eq!(tuples[2], "line 5: the key's columns are all empty");
    assert_eq!(read(file, "--key a,b")[0], "x f:device=d/1 f:ts=7 f:v=1");
    assert_eq!(read(file, "--key ts,device --key-separator /")[0], "7/d/1 f:a,b=x f:v=1");
    assert!(read(file, "--key device,ts --key-separator /")[0].contains("holds the separator"));
    assert_refused(file, "--key ts,ts", "twice");
    assert_refused(file, "--key ts,place", "no column 'place'");
    let objects = read("{\"a\":1,\"b\":\"x\",\"v\":2}\n{\"a\":null,\"b\":\"x\",\"v\":2}\n", "--key b,a");
    assert_eq!(objects, [r#"("x", "1") f:v=2"#, "line 2: the key's column 'a' has no value"]);
}

#[test]
fn backslashes_escape_quotes_only_where_that_fits_better() {
    for (field, value) in
        [(r#""say \"hi\" twice""#, r#"say "hi" twice"#), (r#""5\"""#, r#"5""#), (r#""a\",\\""#, r#"a",\"#)]
    {
        let (rows, notes) = read_noting(format!("k,a\n1,{field}\n2,\"\"\n"), "--family f");
        assert_eq!(rows, [format!("1 f:a={value}"), "2".into()]);
        assert!(notes.contains("is read as a quote"), "{notes}");
    }
    for (field, value) in [(r#""C:\dir\""#, r"C:\dir\"), (r#""{""a"":""\""\\""}""#, r#"{"a":"\"\\"}"#)] {
        assert_eq!(
            read_noting(format!("k,a\n1,{field}\n"), "--family f"),
            (vec![format!("1 f:a={value}")], String::new())
        );
    }
    let late = format!("k,a\n{}2,\"say \\\"hi\\\"\"\n", format!("1,{}\n", "x".repeat(1000)).repeat(300));
    assert!(read(&*late, "")[300].contains("--quote-escape backslash"));
    assert_eq!(read(&*late, "--quote-escape backslash")[300], "2 f:a=say \"hi\"");
}

#[test]
fn stray_quotes_swallow_no_lines_in_silence() {
    let file = "k\ta\n1\t\"Open\n2\tplain\n3\tshut\"\n4\tlast\n";
    assert!(read(file, "")[0].starts_with("line 2: a quote here and one on line 4"));
    assert_eq!(read(file, "--no-quotes").len(), 4);
    assert_eq!(read(file, "--quote-escape doubled"), ["1 f:a=Open\n2\tplain\n3\tshut", "4 f:a=last"]);
    assert!(read_noting(file.replace('\t', ","), "--family f").1.contains("one row of lines 2 to 4"));
    assert_eq!(read("k\ta\n1\t\"two\nlines\"\n", ""), ["1 f:a=two\nlines"]);
}

#[test]
fn a_true_header_is_never_dropped_as_a_title() {
    assert_refused("id,tags\n1,a|b|c\n2,x, y|c|d\n3,p|d|e\n4,p|d|e\n", "", "--delimiter");
    assert_refused("word\nplain\nleft;right\n", "", "--skip-lines");
    assert_refused("id name\n1,ada\n2,alan\n", "", "--skip-lines");
    assert_eq!(read("#id,a,b\n1,x,y,\n2,p,q,\n", ""), ["1 f:a=x f:b=y", "2 f:a=p f:b=q"]);
}

#[test]
fn joined_files_are_read_rightly_or_refused() {
    assert_eq!(read("\u{feff}1,x\n\u{feff}\"2\",y\n", "--columns k,a"), ["1 f:a=x", "2 f:a=y"]);
    assert_refused("k,a,b\n1,x,y\nk,b,a\n2,y,x\n", "", "line 3 looks like the header of another file");
    assert_refused("k,a,b\n1,x,y\nA,K,c\n", "", "line 3 looks like the header of another file");
    assert_eq!(read("k,1,2\nx,1,2\n", ""), ["x f:1=1 f:2=2"]);
    assert_eq!(read(zstd::encode_all(&gzip(CLEAN)[..], 1).unwrap(), ""), ROWS);
}

#[test]
fn what_may_be_misread_gets_a_note() {
    let files: [(&[u8], &str); 10] = [
        (b"k,a\n1,2\nTotal,2\n", "begins with 'Total'"),
        (b"k, a\n1, x\n", "spaces before their fields"),
        (b"17,ada\n18,alan\n", "'17' looks like a value"),
        (b"ada,UK\nalan,UK\n", "'UK' looks like a value"),
        (b"Sales,by month\nmonth,sum\njan,1\nfeb,2\n", "line 2 is taken as data"),
        (b"k,a\n1,x\nk,b\n2,y\n", "begins like the header"),
        (b"k\ta\n1\t\\N\n", "for a null"),
        (b"k\ta\n1\t\"Heroes\"\n", "which are removed"),
        (b"k, a\n1, \"x\"\n", "a space before a quote"),
        (b"k,a\n1,\"x,\\\\y\"\n", "two backslashes"),
    ];
    for (file, expected) in files {
        let (rows, notes) = read_noting(file, "--family f");
        assert!(
            notes.contains(expected) && !rows[0].starts_with("refused"),
            "{}: {notes} {rows:?}",
            file.escape_ascii()
        );
    }
}
