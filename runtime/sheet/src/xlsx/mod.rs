//! Reads one sheet of an `.xlsx` workbook.
//!
//! The format is read here, on top of a ZIP reader and an XML parser, because the libraries for workbooks hold styles,
//! formulas and texts in memory that their caller can neither bound nor charge.

mod formats;
mod package;
mod sheet;
mod workbook;

use std::io::{Read, Seek};
use std::ops::ControlFlow;

use rawzip::{RECOMMENDED_BUFFER_SIZE, ReaderAt, ZipArchive};
use runnel_types::Fault;

use self::package::{Package, damaged};
use self::workbook::{Memory, Sheet, Workbook};
use crate::cell::Style;
use crate::grid::{self, Grid, Header, HeaderSearch, Record};
use crate::header::Columns;
use crate::problem::quoted;
use crate::{Options, Problem, Row};

/// The most names of sheets that a message lists.
const MAX_NAMED_SHEETS: usize = 20;

struct SheetGrid<'a, R> {
    package: &'a Package<R>,
    workbook: &'a Workbook,
    sheet: &'a Sheet,
    memory: Memory,
}

impl<R: ReaderAt> Grid for SheetGrid<'_, R> {
    fn each(&mut self, mut visit: impl FnMut(Record) -> Result<(), Fault>) -> Result<(), Fault> {
        self.package.begin_pass();
        let visit = |record| visit(record).map(ControlFlow::Continue);
        sheet::each_record(self.package, self.workbook, self.sheet, &mut self.memory, visit)
    }

    fn delimiter(&self) -> Option<u8> {
        None
    }
}

pub(crate) fn read(
    file: impl Read + Seek,
    columns: &Columns,
    options: &Options,
    style: &Style,
    notes: &mut Vec<String>,
    on_row: impl FnMut(u64, Row) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let archive = ZipArchive::from_seekable(file, &mut vec![0; RECOMMENDED_BUFFER_SIZE]).map_err(damaged)?;
    let package = Package::new(archive, options.max_unpacked_bytes.unwrap_or(u64::MAX));
    let mut memory = Memory::new(options.memory.reservation());
    let workbook = Workbook::read(&package, &mut memory)?;
    let (sheet, header) = choose_sheet(&package, &workbook, options.sheet.as_deref(), columns, &mut memory)?;
    if options.sheet.is_none() && workbook.sheets.len() > 1 {
        notes.push(format!("Only the sheet {} was read; --sheet names another.", quoted(&sheet.name)));
    }
    let grid = SheetGrid { package: &package, workbook: &workbook, sheet, memory };
    grid::read(grid, &header, columns, style, notes, on_row)
}

/// Returns the sheet with the name `wanted`, or else the visible sheet whose header names the most columns.
fn choose_sheet<'a>(
    package: &Package<impl ReaderAt>,
    workbook: &'a Workbook,
    wanted: Option<&str>,
    columns: &Columns,
    memory: &mut Memory,
) -> Result<(&'a Sheet, Header), Fault> {
    let is_wanted = |sheet: &&Sheet| match wanted {
        Some(name) => sheet.name.trim().to_lowercase() == name.trim().to_lowercase(),
        None => !sheet.is_hidden,
    };
    if let Some(name) = wanted.filter(|_| !workbook.sheets.iter().any(|sheet| is_wanted(&sheet))) {
        let message = format!("there is no sheet {}; the sheets are {}", quoted(name), names(&workbook.sheets));
        return Err(Problem::general(message).into());
    }
    let (mut best, mut tied) = (None::<Header>, Vec::new());
    for sheet in workbook.sheets.iter().filter(is_wanted) {
        let mut search = HeaderSearch::new(columns);
        sheet::each_record(package, workbook, sheet, memory, |record| Ok(search.consider(record)))?;
        match (search.best, &best) {
            (Some(header), Some(best)) if header.named == best.named => tied.push(sheet),
            (Some(header), Some(best)) if header.named < best.named => {}
            (Some(header), _) => (best, tied) = (Some(header), vec![sheet]),
            (None, _) => {}
        }
    }
    match (best, &tied[..]) {
        (Some(header), [sheet]) => Ok((*sheet, header)),
        (Some(_), _) => {
            let message = format!("the sheets {} all fit the table; name one with --sheet", names(tied));
            Err(Problem::general(message).into())
        }
        (None, _) => Err(grid::no_header(columns).into()),
    }
}

fn names<'a>(sheets: impl IntoIterator<Item = &'a Sheet>) -> String {
    sheets.into_iter().take(MAX_NAMED_SHEETS).map(|sheet| quoted(&sheet.name)).collect::<Vec<_>>().join(", ")
}
