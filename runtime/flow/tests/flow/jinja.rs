//! Compares expressions with the real Jinja, which `./bootstrap install` installs. The cases are in `tests/jinja/`.

use std::path::{Path, PathBuf};
use std::process::Command;

use runnel_expr::Expression;
use runnel_types::Fault;
use serde_json::Value;

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn cases(file: &str) -> Vec<String> {
    let text = std::fs::read_to_string(root().join("tests/jinja").join(file)).unwrap();
    text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(str::to_owned).collect()
}

/// Returns Jinja's result for each expression, or `None` where it fails.
fn jinja(sources: &[String]) -> Vec<Option<Value>> {
    let script = r#"source tools/common.sh; python tests/jinja/evaluate.py "$@""#;
    let output = Command::new("bash").args(["-c", script, "bash"]).args(sources).current_dir(root()).output().unwrap();
    assert!(output.status.success(), "run `./bootstrap install`: {}", String::from_utf8_lossy(&output.stderr));
    let results: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(results.len(), sources.len());
    results.iter().map(|result| result.get("value").map(with_whole_numbers)).collect()
}

/// Replaces numbers such as `1.0` with integers, since JSON does not tell the two apart.
fn with_whole_numbers(value: &Value) -> Value {
    match value {
        Value::Array(items) => items.iter().map(with_whole_numbers).collect(),
        Value::Object(entries) => entries.iter().map(|(key, item)| (key, with_whole_numbers(item))).collect(),
        _ => match value.as_f64() {
            Some(float) if value.is_f64() && float.fract() == 0.0 => (float as i64).into(),
            _ => value.clone(),
        },
    }
}

fn ours(source: &str) -> Result<Value, Fault> {
    Expression::compile(&format!("{{{{ {source} }}}}"))?.eval(&[], 0).map(|value| with_whole_numbers(&value))
}

/// Lists every case for which `accepts` does not hold. It gets the position, our result and Jinja's.
fn check(sources: &[String], accepts: impl Fn(usize, Option<&Value>, Option<&Value>) -> bool) {
    let mut failures = Vec::new();
    for (position, (source, theirs)) in sources.iter().zip(jinja(sources)).enumerate() {
        let ours = ours(source);
        if !accepts(position, ours.as_ref().ok(), theirs.as_ref()) {
            failures.push(format!("{source} gave {ours:?}, and in Jinja {theirs:?}"));
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn names_from_jinja_and_python_give_the_same_results() {
    check(&cases("same.txt"), |_, ours, theirs| ours.is_some() && ours == theirs);
}

#[test]
fn what_fails_in_jinja_fails_here() {
    check(&cases("errors.txt"), |_, ours, theirs| ours.is_none() && theirs.is_none());
}

#[test]
fn what_is_not_supported_is_an_error() {
    check(&cases("unsupported.txt"), |_, ours, theirs| ours.is_none() && theirs.is_some());
}

#[test]
fn the_differences_that_the_manual_lists_hold() {
    let split = |case: &String| {
        let (source, result) = case.split_once(" => ").unwrap();
        (source.to_owned(), serde_json::from_str::<Value>(result).unwrap())
    };
    let (sources, results): (Vec<_>, Vec<_>) = cases("different.txt").iter().map(split).unzip();
    check(&sources, |position, ours, theirs| ours == Some(&results[position]) && ours != theirs);
}

#[test]
fn numbers_are_formatted_and_lines_are_wrapped_as_in_python() {
    let mut sources = Vec::new();
    for number in ["0", "7", "-42", "0.5", "2.5", "-1234.5678", "0.00001234", "999999.5", "123456789012"] {
        for spec in
            ["f", ".0f", "+.2f", "12,.2f", "012,.1f", "*^14.1f", "=+12.1f", "_.0f", "e", ".2E", "g", ".3g", ".1%"]
        {
            sources.push(format!("'{{:{spec}}}'.format({number})"));
        }
        for spec in ["d", "5d", "-5d", "+05d", " d", ".4d", "f", "08.2f", "-08.1f", ".1e", "g", ".10G"] {
            sources.push(format!("'[%{spec}]' | format({number})"));
        }
    }
    let texts =
        ["  A well-known x-ray, re-do  it--now!  ", "extraordinarily-long 12-34-56-78 ---a", r"é a\n\nb\tc a-b-cd-e-f"];
    for (text, width) in texts.iter().flat_map(|text| (1..16).map(move |width| (text, width))) {
        for options in ["", ", false", ", break_on_hyphens=false"] {
            sources.push(format!("'{text}' | wordwrap({width}{options})"));
        }
    }
    check(&sources, |_, ours, theirs| ours.is_some() && ours == theirs);
}
