mod objects;
mod xlsx;

use std::io::Cursor;

use encoding_rs::{WINDOWS_1251, WINDOWS_1252};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use runnel_flow::ColumnType::{self, Boolean, Date, Datetime, Decimal, Int, Json, Number};
use serde_json::{Value, json};

use crate::{Column, DateOrder, Format, ID, Options, Writer, read};

const TEXT: ColumnType = ColumnType::String;
const CLEAN: &str = "name,unit_price,due\nCafé Müller,1234.5,2026-01-31\n\"Zoë, \"\"Z\"\"\",-0.25,2026-02-03\n";

fn columns(specs: &[(&str, ColumnType)]) -> Vec<Column> {
    specs.iter().map(|(name, kind)| Column { name: (*name).into(), kind: *kind }).collect()
}

/// Imports a file, and returns its rows or the error's message.
fn import(columns: &[Column], file: &[u8], options: &Options) -> Result<Value, String> {
    let mut rows = Vec::new();
    let on_row = |_, row| {
        rows.push(Value::Object(row));
        Ok(())
    };
    read(&mut Cursor::new(file), columns, options, on_row).map_err(|fault| fault.message)?;
    Ok(rows.into())
}

fn orders(file: impl AsRef<[u8]>, options: &Options) -> Result<Value, String> {
    import(&columns(&[("name", TEXT), ("unit_price", Number), ("due", Date)]), file.as_ref(), options)
}

/// Reads cells as one column of a file with semicolons.
fn cells(kind: ColumnType, cells: &[&str], options: &Options) -> Result<Value, String> {
    let file: String = cells.iter().map(|cell| format!("{cell};x\n")).collect();
    let rows = import(&columns(&[("a", kind), ("b", TEXT)]), format!("a;b\n{file}").as_bytes(), options)?;
    Ok(rows.as_array().unwrap().iter().map(|row| row["a"].clone()).collect())
}

#[track_caller]
fn assert_refused(result: Result<Value, String>, expected: &str) {
    let message = result.unwrap_err();
    assert!(message.contains(expected), "expected {expected:?} in: {message}");
}

#[test]
fn files_as_people_save_them_read_like_a_clean_one() {
    let expected = json!([
        {"name": "Café Müller", "unit_price": 1234.5, "due": "2026-01-31"},
        {"name": "Zoë, \"Z\"", "unit_price": -0.25, "due": "2026-02-03"},
    ]);
    let german =
        "Name;Unit Price;DUE \r\nCafé Müller;1.234,50 €;31.01.2026\r\n;;\r\n\"Zoë, \"\"Z\"\"\";0,25-;03.02.26\r\n";
    let american = "Name, UnitPrice, Due\nCafé Müller, \"$1,234.50\", 1/31/2026\n \"Zoë, \"\"Z\"\"\", (0.25), 2/3/2026";
    let lines = format!("{}\r\n\r\n{}", expected[0], expected[1]);
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let files: [Vec<u8>; _] = [
        CLEAN.into(),
        format!("\u{feff}{CLEAN}").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('é', "e\u{301}").into(),
        CLEAN.replace('\n', ",\n  \n").into(),
        CLEAN.replace("due\n", "due,remark\n").replace("31\n", "31,late\n").into(),
        format!("Orders; name, and \"price\"\nExported,today\n\n{CLEAN}Total,1234.25,\n").into(),
        format!("```csv\n{CLEAN}name,unit_price,due\n```\n").into(),
        format!("sep=;\n{german}").into(),
        WINDOWS_1252.encode(german).0.into(),
        utf16(&format!("\u{feff}{}", german.replace(';', "\t")), u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        american.into(),
        utf16(&format!("\u{feff}{lines}"), u16::to_le_bytes),
    ];
    for file in files {
        assert_eq!(orders(&file, &Options::default()).as_ref(), Ok(&expected), "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn cells_are_read_by_their_columns_type() {
    let read = |kind, written: &[&str]| cells(kind, written, &Options::default()).unwrap();
    let numbers = ["1 234,5", "1'234.5", "１２．５", "−3", "1.5E+3", ",5", "12,34,567.5", "n/a", ""];
    assert_eq!(read(Number, &numbers), json!([1234.5, 1234.5, 12.5, -3, 1500.0, 0.5, 1_234_567.5, null, null]));
    assert_eq!(read(Number, &["1,234", "0,5"]), json!([1.234, 0.5]));
    assert_eq!(read(Number, &["1,234", "0.5"]), json!([1234, 0.5]));
    assert_eq!(read(Int, &["9223372036854775807", "12.0", "1,200", "1.2e3"]), json!([i64::MAX, 12, 1200, 1200]));
    let decimals = ["12345678901234567,89", "1,5E-3", "-1,25e2"];
    assert_eq!(read(Decimal, &decimals), json!(["12345678901234567.89", "0.0015", "-125"]));
    assert_eq!(read(Boolean, &["TRUE", "no", "1", "Falsch"]), json!([true, false, true, false]));
    assert_eq!(read(TEXT, &[" 007 ", "n/a", "'tis", "'=1"]), json!(["007", "n/a", "'tis", "=1"]));
    for date in ["2026/2/3", "20260203", "3 Feb 2026", "3-Feb-26", "Tuesday, February 3rd, 2026", "3.2.2026 0:00"] {
        assert_eq!(read(Date, &[date]), json!(["2026-02-03"]), "{date}");
    }
    let berlin = Options { timezone: Some("Europe/Berlin".into()), ..Options::default() };
    let times = ["2026-01-31T13:30:00Z", "2026-01-31T14:30", "1/31/2026 2:30:00 PM", "31 Jan 2026 08:30 -0500"];
    assert_eq!(cells(Datetime, &times, &berlin), Ok(json!(vec![1_769_866_200_000_i64; 4])));
    assert_refused(cells(Datetime, &["2026-10-25 02:30"], &berlin), "change of clocks");
}

#[test]
fn what_is_ambiguous_is_refused_until_an_option_settles_it() {
    let none = Options::default();
    assert_refused(cells(Number, &["7", "1.234"], &none), "line 3, column a: `1.234` may be 1.234 or 1234");
    assert_refused(cells(Number, &["1,5", "2.5", "1,234"], &none), "line 4, column a");
    assert_eq!(cells(Number, &["1.234"], &Options { decimal: Some(','), ..none.clone() }), Ok(json!([1234])));
    assert_refused(cells(Date, &["01/02/2026"], &none), "may be 2026-02-01 or 2026-01-02");
    let american = Options { date_order: Some(DateOrder::Mdy), ..none.clone() };
    assert_eq!(cells(Date, &["01/02/2026"], &american), Ok(json!(["2026-01-02"])));

    let russian = WINDOWS_1251.encode("name\nAda\nИван Петров из Москвы\n").0;
    assert_refused(orders(&russian, &none), "line 3, column 1: the text there is not UTF-8");
    let named = Options { encoding: Some("cp1251".into()), ..none };
    assert_eq!(orders(&russian, &named).unwrap()[1]["name"], "Иван Петров из Москвы");
}

#[test]
fn an_error_names_its_line_and_column() {
    let none = Options::default();
    let files: [(&[u8], _); _] = [
        (b"", "the file is empty"),
        (b"PK\x03\x04", "the workbook is damaged"),
        (b"\xd0\xcf\x11\xe0\xa1", "this is an .xls workbook"),
        (b"Ada,3\n", "no header names a column"),
        (b"name,unit_prize\n", "line 1, column 2: the table has no column `unit_prize`; did you mean `unit_price`?"),
        (b"name,Name\n", "line 1, column 2: `name` is also column 1"),
        (b"name,due\r\n\r\n\"a\r\nb\",\r\nc,2026-02-30\r\n", "line 5, column due: `2026-02-30` is not a date"),
        (b"name,due\na,\n\"b,\nc,\n", "line 3, column 1: a quotation mark"),
        (b"name,unit_price\na,1,5\n", "line 2, column 3: `5` has no name in the header"),
        (b"name\nZo\xc3\xab\nZo\xeb\n", "line 3, column 3: the text there is not UTF-8, and other parts are"),
        (b"{\"name\": \"a\"}\n{\"name\": }\n", "line 2, column 10: not valid JSON"),
    ];
    for (file, expected) in files {
        assert_refused(orders(file, &none), expected);
    }
    for cell in ["NaN", "inf", "12%", "#DIV/0!", "1,23,4", "10²", "1e999", "12345678901234567890", "12 kg"] {
        assert_refused(cells(Number, &[cell], &none), "line 2, column a");
    }
    assert_refused(cells(Int, &["1.23457E+18"], &none), "has lost digits");
    assert_refused(cells(Int, &["1.5"], &none), "is not a whole number");
    assert_refused(cells(Datetime, &["46053"], &none), "may count days or seconds");
}

#[test]
fn characters_and_line_ends_may_span_two_chunks() {
    for padding in 0..5 {
        let file = format!("name{}\r\n{}x,y\r\n", " ".repeat(padding), "€\r\n".repeat(14_000));
        assert_refused(orders(file, &Options::default()), "imported:\n  line 14002, column 2");
    }
}

#[test]
fn an_export_has_an_apostrophe_only_where_it_must() {
    let writer = Writer::new(Format::Csv, columns(&[(ID, TEXT), ("a", TEXT)]));
    let cases = [
        ("", "\"\""),
        (" a", "\" a\""),
        ("e\u{301}", "\"e\u{301}\""),
        ("'tis", "'tis"),
        (" =1", "' =1"),
        ("'=1", "''=1"),
    ];
    for (text, cell) in cases {
        let mut file = String::new();
        writer.row(&mut file, &json!({ID: "1", "a": text}));
        assert_eq!(file, format!("1,{cell}\n"));
    }
}

#[test]
fn text_is_kept_exactly_only_in_the_rows_of_an_export() {
    let texts = |rows: &str| {
        let rows = import(&columns(&[("a", TEXT)]), format!("_id,a\n{rows}").as_bytes(), &Options::default()).unwrap();
        rows.as_array().unwrap().iter().map(|row| row["a"].clone()).collect::<Value>()
    };
    // Release 0.1 exported these cells.
    let released = "1,'\n2,' a \n3,'e\u{301}\n4,\"'a\r\nb\"\n5,''\n6,'=1\n7,\n8,\"a,b\"\n";
    assert_eq!(texts(released), json!(["", " a ", "e\u{301}", "a\r\nb", "'", "=1", null, "a,b"]));
    let saved_by_others = "\"1\",\"\"\n\"2\",\" a\"\n,\" b\"\n3,\"c\r\nd\"\r\n4, e \n";
    assert_eq!(texts(saved_by_others), json!([null, "a", "b", "c\nd", "e"]));
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() })]

    #[test]
    fn an_export_holds_no_formula_and_reads_back_the_same(
        text in proptest::option::of("['=+@ \t\r\n\",;ae\u{301}\u{a0}\u{feff}\0`1.-]{0,6}"),
        float in proptest::num::f64::NORMAL,
        thousandths in -9999..9999_i32,
        int: i64,
        time in -300_000_000_000_000..250_000_000_000_000_i64,
    ) {
        let columns = columns(&[(ID, TEXT), ("a", TEXT), ("b", Number), ("c", Number), ("d", Int), ("e", Datetime), ("f", Json)]);
        let row = json!({ID: "1", "a": text, "b": float, "c": f64::from(thousandths) / 1000.0, "d": int, "e": time, "f": [text]});
        for format in [Format::Csv, Format::Jsonl] {
            let writer = Writer::new(format, columns.clone());
            let mut file = writer.header();
            writer.row(&mut file, &row);
            prop_assert_eq!(import(&columns[1..], file.as_bytes(), &Options::default()), Ok(json!([row])));
            if let Some((_, cell)) = file.split_once("\n1,") {
                prop_assert!(!cell.strip_prefix('"').unwrap_or(cell).starts_with(['=', '+', '-', '@', '\t', '\r']));
            }
        }
    }

    #[test]
    fn no_cell_panics(cell in "[0-9]{0,4}([-/.,: eTé年()]{1,2}[0-9]{0,4}){0,6}(pm|Z)?") {
        for kind in [Number, Int, Decimal, Date, Datetime] {
            if let Err(message) = cells(kind, &[&cell], &Options::default()) {
                prop_assert!(message.contains("line 2, column a"), "{}", message);
            }
        }
    }
}
