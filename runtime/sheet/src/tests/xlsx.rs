//! Workbooks. The fixtures hold the same rows, and each is named after the program that wrote it.

use std::io::Write;

use runnel_flow::ColumnType::{Boolean, Date, Datetime, Decimal, Int, Number};
use runnel_types::LimitReporter;
use runnel_types::memory::MemoryBudget;
use serde_json::{Value, json};

use super::{TEXT, assert_refused, columns, import};
use crate::Options;

const OPENPYXL: &[u8] = include_bytes!("../../fixtures/openpyxl.xlsx");
const LIBREOFFICE: &[u8] = include_bytes!("../../fixtures/libreoffice.xlsx");
/// This one counts its dates from 1904, and has a text in several styles.
const XLSXWRITER: &[u8] = include_bytes!("../../fixtures/xlsxwriter.xlsx");

const HEADER: &str = r#"<row><c t="inlineStr"><is><t>s</t></is></c><c t="str"><v>i</v></c></row>"#;

fn read(file: &[u8], options: &Options) -> Result<Value, String> {
    let kinds = [("s", TEXT), ("n", Number), ("i", Int), ("m", Decimal), ("b", Boolean), ("t", Datetime), ("d", Date)];
    import(&columns(&kinds), file, options)
}

fn sheet(name: &str) -> Options {
    Options { sheet: Some(name.into()), ..Options::default() }
}

fn archive(files: &[(&str, &str)]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut archive = rawzip::ZipArchiveWriter::new(&mut bytes);
    for (name, text) in files {
        let (mut entry, config) = archive.new_file(*name).start().unwrap();
        let mut writer = config.wrap(&mut entry);
        writer.write_all(text.as_bytes()).unwrap();
        let (_, descriptor) = writer.finish().unwrap();
        entry.finish(descriptor).unwrap();
    }
    archive.finish().unwrap();
    bytes
}

/// Builds a workbook from the XML of its rows below the header, and of its shared texts.
fn workbook(rows: &str, texts: &str) -> Vec<u8> {
    let relationships = r#"<Relationships><Relationship Id="a" Type="x/worksheet" Target="/xl/a.xml"/>
        <Relationship Id="b" Type="x/sharedStrings" Target="b.xml"/></Relationships>"#;
    archive(&[
        ("xl/workbook.xml", r#"<x:workbook><x:sheet name="A" r:id="a"/></x:workbook>"#),
        ("xl/_rels/workbook.xml.rels", relationships),
        ("xl/a.xml", &format!(r#"<worksheet><dimension ref="A1:XFD1048576"/>{HEADER}{rows}</worksheet>"#)),
        ("xl/b.xml", &format!("<sst>{texts}</sst>")),
    ])
}

#[test]
fn workbooks_of_three_programs_give_the_same_rows() {
    let expected = json!([
        {"s": "Café <&> Müller", "n": 0.3, "i": 123_456_789_012_345_i64, "m": "1234.5", "b": true,
         "t": 1_769_869_805_000_i64, "d": "2026-02-03"},
        {"s": "007", "n": 0.12, "i": -3, "m": "1234.50", "b": false, "d": "2026-01-31"},
        {"s": "00042", "n": 1e20, "i": 9_007_199_254_740_993_i64, "t": 1_769_817_600_000_i64},
        {"s": "14:30:00"},
        {"s": "2026-02-03"},
    ]);
    for file in [OPENPYXL, LIBREOFFICE, XLSXWRITER] {
        assert_eq!(read(file, &Options::default()).as_ref(), Ok(&expected));
        assert_eq!(read(file, &Options { decimal: Some(','), ..sheet("orders") }).as_ref(), Ok(&expected));
    }
}

#[test]
fn a_formula_gives_its_stored_result_or_is_refused() {
    assert_eq!(read(LIBREOFFICE, &sheet("Formulas")), Ok(json!([{"s": "ab", "i": 42}, {"i": 0}])));
    for file in [OPENPYXL, XLSXWRITER] {
        assert_refused(read(file, &sheet("Formulas")), "line 2, column i: `=…` has no stored result");
    }
    assert_refused(read(LIBREOFFICE, &sheet("Mistakes")), "line 2, column i: `#DIV/0!` is the error of a formula");
    assert_refused(read(LIBREOFFICE, &sheet("Mistakes")), "line 3, column i: `1.23456789012346e18` may have lost");
    assert_refused(read(XLSXWRITER, &sheet("March")), "there is no sheet `March`; the sheets are `Orders`, `Formulas`");
}

#[test]
fn texts_are_decoded_and_far_cells_cost_nothing() {
    let texts = "<si/><si><r><t>a&#10;</t></r><r><t>b_x0009__x005F_x0041_</t></r><rPh><t>guide</t></rPh></si>";
    let rows = r#"<row r="9"><c t="s"><v>1</v></c></row><row r="1048576"><c r="B1048576"><v>7</v></c></row>"#;
    assert_eq!(read(&workbook(rows, texts), &Options::default()), Ok(json!([{"s": "a\nb\t_x0041_"}, {"i": 7}])));
}

#[test]
fn what_a_workbook_unpacks_to_is_bounded() {
    let small = Options { max_unpacked_bytes: Some(200_000), ..Options::default() };
    let long_text = format!("<si><t>{}</t></si>", "x".repeat(30_000));
    let files = [
        (workbook(&"<row/>".repeat(40_000), ""), "unpacks to more than"),
        (workbook(&r#"<row><c t="s"><v>0</v></c></row>"#.repeat(10), &long_text), "unpacks to more than"),
        (workbook(&r#"<row><c r="XFD2"><v>1</v></c></row>"#.repeat(10), ""), "unpacks to more than"),
        (workbook(&" ".repeat(600_000), ""), "is too long"),
        (workbook(&"<a>".repeat(100), ""), "nested too deeply"),
        (workbook(r#"<row><c r="ZZZZZZZZZZZZZZZZ2"/></row>"#, ""), "out of place"),
        (workbook(r#"<row><c t="s"><v>5</v></c></row>"#, ""), "a text that is missing"),
        (OPENPYXL[..OPENPYXL.len() / 2].to_vec(), "the workbook is damaged"),
        (archive(&[("content.xml", "")]), "such as .ods or .xlsb; save the sheet as .xlsx or CSV"),
    ];
    for (file, expected) in files {
        assert_refused(read(&file, &small), expected);
    }
}

#[test]
fn the_texts_of_a_workbook_are_charged_while_it_is_read() {
    let memory = MemoryBudget::new(8 << 20).account(LimitReporter::default());
    let options = Options { memory: memory.clone(), ..Options::default() };
    assert!(read(OPENPYXL, &options).is_ok());
    assert_refused(read(&workbook("", &"<si/>".repeat(140_000)), &options), "memory");
    assert_eq!(memory.used(), 0);
}
