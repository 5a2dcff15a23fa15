//! Verdicts for people, for programs, and as JUnit XML.

use std::collections::BTreeMap;

use runnel_types::{Code, Fault};
use serde_json::{Value, json};

use super::Verdict;
use crate::error::Result;
use crate::output::{count, printable};

/// How a suite went.
pub struct Report {
    pub(super) verdicts: Vec<Verdict>,
    /// The nodes and ports that no case reached, by flow.
    pub(super) unreached: BTreeMap<String, Vec<String>>,
}

impl Verdict {
    pub fn passed(&self) -> bool {
        self.failures.is_empty()
    }

    /// One line, and the failures below it.
    pub fn text(&self) -> String {
        let mark = if self.passed() { "ok  " } else { "FAIL" };
        let failures = if self.passed() { String::new() } else { format!("\n\n{}\n", self.explanation()) };
        format!("{mark}  {}: {} ({} ms){failures}", self.flow, self.name, self.duration_ms)
    }

    fn explanation(&self) -> String {
        self.failures.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n\n")
    }
}

impl Report {
    pub fn is_empty(&self) -> bool {
        self.verdicts.is_empty()
    }

    fn failed(&self) -> usize {
        self.verdicts.iter().filter(|verdict| !verdict.passed()).count()
    }

    /// `TESTS_FAILED` with the whole report in its details, unless all passed. `remedy` ends its message.
    pub fn outcome(&self, remedy: &str) -> Result {
        if self.failed() == 0 {
            return Ok(());
        }
        let message = format!("{} of {} failed{remedy}", self.failed(), count(self.verdicts.len(), "test"));
        Err(Fault::new(Code::TESTS_FAILED, message).with_details(self.to_json()).into())
    }

    pub fn totals(&self) -> String {
        format!("{} passed, {} failed.", self.verdicts.len() - self.failed(), self.failed())
    }

    pub fn summary(&self) -> String {
        let gaps = self.unreached.iter().filter(|(_, names)| !names.is_empty());
        let gaps: String =
            gaps.map(|(flow, names)| format!("Never reached in {flow}: {}\n", names.join(", "))).collect();
        gaps + &self.totals()
    }

    pub fn to_json(&self) -> Value {
        let (failed, all) = (self.failed(), self.verdicts.len());
        let mut report =
            json!({ "passed": all - failed, "failed": failed, "tests": self.verdicts, "unreached": self.unreached });
        if let replayed @ 1.. = self.verdicts.iter().map(|verdict| verdict.replayed).sum::<usize>() {
            report["replayed"] = replayed.into();
        }
        report
    }

    pub fn to_junit(&self) -> String {
        let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
        xml += &format!("<testsuites tests=\"{}\" failures=\"{}\">\n", self.verdicts.len(), self.failed());
        for cases in self.verdicts.chunk_by(|one, next| one.file == next.file) {
            let (file, failures) = (escape(&cases[0].file), cases.iter().filter(|case| !case.passed()).count());
            xml += &format!("  <testsuite name=\"{file}\" tests=\"{}\" failures=\"{failures}\">\n", cases.len());
            for case in cases {
                let (flow, name, seconds) = (escape(&case.flow), escape(&case.name), case.duration_ms as f64 / 1000.0);
                xml +=
                    &format!("    <testcase classname=\"{flow}\" name=\"{name}\" file=\"{file}\" time=\"{seconds}\">");
                if let Some(first) = case.failures.first() {
                    let (code, message) =
                        (escape(&first.code), escape(first.message.lines().next().unwrap_or_default()));
                    xml += &format!(
                        "<failure type=\"{code}\" message=\"{message}\">{}</failure>",
                        escape(&case.explanation())
                    );
                }
                xml += "</testcase>\n";
            }
            xml += "  </testsuite>\n";
        }
        xml + "</testsuites>\n"
    }
}

/// XML has no way to write most control characters, so they are spelt out.
fn escape(text: &str) -> String {
    let text = printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
