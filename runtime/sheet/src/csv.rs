//! Reads CSV in three passes: the first finds the header, the second detects how each column is written, and the third
//! reads the rows.

use std::io::{Read, Seek};

use runnel_types::Fault;
use serde_json::Value;

use crate::cell::{Evidence, Style};
use crate::header::{Columns, NameMatch};
use crate::lines::Lines;
use crate::problem::{Problems, quoted};
use crate::records::{Record, Records};
use crate::{Column, ID, Problem, Row};

const DELIMITERS: [u8; 4] = *b",;\t|";

/// The most records, such as titles and remarks, that may precede the header.
const MAX_PREAMBLE: usize = 50;

const TOTAL_LABELS: [&str; 7] = ["total", "totals", "grand total", "sum", "summe", "gesamt", "totaal"];

struct Header {
    delimiter: u8,
    record: Record,
    /// The number of records before the header.
    above: usize,
}

pub(crate) fn read(
    mut lines: Lines<impl Read + Seek>,
    columns: &Columns,
    delimiter: Option<char>,
    style: Style,
    notes: &mut Vec<String>,
    mut on_row: impl FnMut(u64, Row) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let header = find_header(&mut lines, columns, delimiter)?;
    if header.above > 0 {
        notes.push(format!("The header is on line {}; what stands above it was left out.", header.record.line));
    }
    let name_matches = match_names(&header.record, columns, notes)?;
    let (styles, last_line) = detect_styles(body(&mut lines, &header)?, &name_matches, &style, header.delimiter)?;

    let (mut records, mut problems) = (body(&mut lines, &header)?, Problems::default());
    let mut sums = vec![0.0; name_matches.len()];
    while let Some(Record { line, cells }) = records.next()? {
        if cells.len() > 1 && cells == header.record.cells {
            continue;
        }
        let (mut row, mut equals_sum) = (Row::new(), false);
        for (index, cell) in cells.iter().enumerate() {
            let is_named = header.record.cells.get(index).is_some_and(|name| !name.trim().is_empty());
            match name_matches.get(index) {
                Some(Some(column)) => match styles[index].value(column.kind, cell) {
                    Ok(value) => {
                        let amount = value.as_f64().or_else(|| value.as_str()?.parse().ok()).unwrap_or(0.0);
                        equals_sum |= amount != 0.0 && (amount - sums[index]).abs() <= amount.abs() * 1e-6;
                        sums[index] += amount;
                        row.insert(column.name.clone(), value);
                    }
                    Err(message) => problems.add(Problem::at(line, &column.name, message))?,
                },
                _ if is_named || cell.trim().is_empty() || (index == 0 && cell.parse::<u64>().is_ok()) => {}
                _ => problems.add(Problem::at(line, index + 1, unnamed_cell_message(cell, header.delimiter)))?,
            }
        }
        // A row with an `_id` comes from an export, where an empty cell means null. In any other row an empty cell is
        // dropped, so that the column's default applies.
        if row.get(ID).is_none_or(Value::is_null) {
            row.retain(|_, value| !value.is_null());
            if line == last_line && equals_sum && cells.iter().any(|cell| is_total_label(cell)) {
                notes.push(format!("Line {line} holds totals, and was left out."));
                continue;
            }
        }
        on_row(line, row)?;
    }
    problems.finish()
}

/// Finds the header by choosing the record and the delimiter that name the most columns of the table.
fn find_header(
    lines: &mut Lines<impl Read + Seek>,
    columns: &Columns,
    delimiter: Option<char>,
) -> Result<Header, Problem> {
    let declared =
        lines.next()?.and_then(|line| line.trim_end_matches(['\r', '\n']).strip_prefix("sep=")?.parse().ok());
    let delimiters = match delimiter.or(declared) {
        Some(given @ ('\t' | '!' | '#'..='~')) => vec![given as u8],
        Some(_) => return Err(Problem::general("the delimiter must be a tab, or a visible ASCII character")),
        None => DELIMITERS.to_vec(),
    };
    let (mut best, mut first_problem) = (None, None);
    for delimiter in delimiters {
        let mut records = Records::new(lines, delimiter)?;
        for above in 0..=MAX_PREAMBLE {
            let next = records.next().map_err(|problem| first_problem.get_or_insert(problem));
            let Ok(Some(record)) = next else { break };
            let named = record.cells.iter().filter(|cell| matches!(columns.lookup(cell), NameMatch::Column(_))).count();
            if named > best.as_ref().map_or(0, |(most, _)| *most) {
                best = Some((named, Header { delimiter, record, above }));
            }
        }
    }
    best.map(|(_, header)| header).ok_or_else(|| {
        first_problem.unwrap_or_else(|| {
            let names = columns.names().collect::<Vec<_>>().join(", ");
            Problem::on_line(1, format!("no header names a column of the table; add a line with some of: {names}"))
        })
    })
}

/// Returns the table's column for each cell of the header.
fn match_names<'a>(
    header: &Record,
    columns: &'a Columns,
    notes: &mut Vec<String>,
) -> Result<Vec<Option<&'a Column>>, Fault> {
    let name_matches: Vec<_> = header.cells.iter().map(|name| columns.lookup(name)).collect();
    let column = |found: &NameMatch<'a>| if let NameMatch::Column(column) = found { Some(*column) } else { None };
    let matched: Vec<_> = name_matches.iter().map(column).collect();
    let mut positions = std::collections::HashMap::new();
    let mut problems = Problems::default();
    for (index, column) in matched.iter().enumerate().filter_map(|(index, column)| Some((index, (*column)?))) {
        if let Some(first) = positions.insert(column.name.as_str(), index + 1) {
            let message = format!("`{}` is also column {first}; rename or delete one of them", column.name);
            problems.add(Problem::at(header.line, index + 1, message))?;
        }
    }
    for (index, (name, found)) in header.cells.iter().zip(name_matches).enumerate() {
        if matches!(found, NameMatch::Unknown) && !name.trim().is_empty() {
            match columns.check_unknown(name, |column| positions.contains_key(column)) {
                Ok(note) => notes.push(note),
                Err(message) => problems.add(Problem::at(header.line, index + 1, message))?,
            }
        }
    }
    problems.finish().map(|()| matched)
}

/// Returns a reader of the records after the header.
fn body<'a, F: Read + Seek>(lines: &'a mut Lines<F>, header: &Header) -> Result<Records<'a, F>, Problem> {
    let mut records = Records::new(lines, header.delimiter)?;
    (0..=header.above).try_for_each(|_| records.next().map(drop))?;
    Ok(records)
}

/// Scans all records. Returns the style of each column, and the line number of the last record.
fn detect_styles(
    mut records: Records<'_, impl Read + Seek>,
    columns: &[Option<&Column>],
    style: &Style,
    delimiter: u8,
) -> Result<(Vec<Style>, u64), Problem> {
    let (mut evidence, mut last_line) = (vec![Evidence::default(); columns.len()], 0);
    let mut has_commas = vec![false; columns.len()];
    while let Some(record) = records.next()? {
        last_line = record.line;
        for (index, (cell, column)) in record.cells.iter().zip(columns).enumerate() {
            if let Some(column) = column {
                evidence[index].observe(column.kind, cell.trim());
                has_commas[index] |= cell.contains(',');
            }
        }
    }
    let file = evidence.iter().fold(Evidence::default(), |file, column| file.with(*column));
    // In a comma-separated file `1.234` is normally a fraction, since programs, including this one, write it that way.
    let usual_mark = |has_commas: bool| (delimiter == b',' && !has_commas).then_some('.');
    let styles =
        evidence.into_iter().zip(has_commas).map(|(column, commas)| style.resolve(column, file, usual_mark(commas)));
    Ok((styles.collect(), last_line))
}

fn unnamed_cell_message(cell: &str, delimiter: u8) -> String {
    let delimiter = char::from(delimiter).escape_default();
    format!("{} has no name in the header; name its column, or quote the cell that holds a `{delimiter}`", quoted(cell))
}

fn is_total_label(cell: &str) -> bool {
    TOTAL_LABELS.iter().any(|label| label.eq_ignore_ascii_case(cell.trim().trim_end_matches(':')))
}
