//! Formats the results of flow tests as text, as JSON and as JUnit XML.

use runnel_testing::flow_test::{CaseResult, Report};
use runnel_types::{Code, Fault};
use serde_json::{Value, json};

use crate::error::Result;
use crate::output::{count, printable};

/// Formats the result of a case as one line, with any failures below it.
pub fn case_text(case: &CaseResult) -> String {
    let mark = if case.passed() { "ok  " } else { "FAIL" };
    let failures = if case.passed() { String::new() } else { format!("\n\n{}\n", explanation(case)) };
    format!("{mark}  {}: {} ({} ms){failures}", case.flow, case.name, case.duration_ms)
}

fn explanation(case: &CaseResult) -> String {
    case.failures.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n\n")
}

/// Fails with `TESTS_FAILED` unless all cases passed. The error has the report as its details, and `remedy` at the
/// end of its message.
pub fn require_success(report: &Report, remedy: &str) -> Result {
    if report.failed() == 0 {
        return Ok(());
    }
    let message = format!("{} of {} failed{remedy}", report.failed(), count(report.results.len(), "test"));
    Err(Fault::new(Code::TESTS_FAILED, message).with_details(to_json(report)).into())
}

pub fn totals(report: &Report) -> String {
    format!("{} passed, {} failed.", report.results.len() - report.failed(), report.failed())
}

pub fn summary(report: &Report) -> String {
    let gaps = report.unreached.iter().filter(|(_, names)| !names.is_empty());
    let gaps: String = gaps.map(|(flow, names)| format!("Never reached in {flow}: {}\n", names.join(", "))).collect();
    gaps + &totals(report)
}

pub fn to_json(report: &Report) -> Value {
    let (failed, all) = (report.failed(), report.results.len());
    let mut json =
        json!({ "passed": all - failed, "failed": failed, "tests": report.results, "unreached": report.unreached });
    if let replayed @ 1.. = report.results.iter().map(|case| case.replayed).sum::<usize>() {
        json["replayed"] = replayed.into();
    }
    json
}

pub fn to_junit(report: &Report) -> String {
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    xml += &format!("<testsuites tests=\"{}\" failures=\"{}\">\n", report.results.len(), report.failed());
    for cases in report.results.chunk_by(|one, next| one.file == next.file) {
        let (file, failures) = (escape(&cases[0].file), cases.iter().filter(|case| !case.passed()).count());
        xml += &format!("  <testsuite name=\"{file}\" tests=\"{}\" failures=\"{failures}\">\n", cases.len());
        for case in cases {
            let (flow, name, seconds) = (escape(&case.flow), escape(&case.name), case.duration_ms as f64 / 1000.0);
            xml += &format!("    <testcase classname=\"{flow}\" name=\"{name}\" file=\"{file}\" time=\"{seconds}\">");
            if let Some(first) = case.failures.first() {
                let (code, message) = (escape(&first.code), escape(first.message.lines().next().unwrap_or_default()));
                xml +=
                    &format!("<failure type=\"{code}\" message=\"{message}\">{}</failure>", escape(&explanation(case)));
            }
            xml += "</testcase>\n";
        }
        xml += "  </testsuite>\n";
    }
    xml + "</testsuites>\n"
}

/// Escapes text for XML. XML cannot hold most control characters, so they are written as escape sequences.
fn escape(text: &str) -> String {
    let text = printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
