//! The terminal sessions in the manual's pages on the command line and the API.

use crate::support::{Project, Server, repo_path};

const SEPARATOR: &str = "--- next command ---\n";

/// Saves each `yaml` block whose first line is a comment with a file's name.
pub fn write_files(page: &str, project: &Project) {
    for block in page.split("```yaml\n# ").skip(1).map(|block| block.split("```").next().unwrap()) {
        if let Some(name) = block.lines().next().filter(|name| name.ends_with(".yaml") && !name.contains(' ')) {
            project.write(name, format!("# {block}"));
        }
    }
}

/// Types a page's `console` blocks into one shell. What each command prints must hold the lines shown under it,
/// in which `…` stands for anything.
pub fn follow(page: &str) {
    let text = std::fs::read_to_string(repo_path(page)).unwrap();
    let blocks = text.split("```console\n").skip(1).map(|block| block.split("```").next().unwrap());
    let mut steps: Vec<(String, Vec<&str>)> = Vec::new();
    for line in blocks.flat_map(str::lines) {
        match (line.strip_prefix("$ "), steps.last_mut()) {
            (Some(command), _) => steps.push((command.to_owned(), Vec::new())),
            (None, Some((command, _))) if command.ends_with('\\') => *command += &format!("\n{line}"),
            // The lines of a here-document, after the shell's second prompt.
            (None, Some((command, printed))) if printed.is_empty() && line.starts_with('>') => {
                *command += &format!("\n{}", line.get(2..).unwrap_or_default());
            }
            (None, step) => step.unwrap().1.push(line),
        }
    }
    assert!(!steps.is_empty(), "{page} has no sessions");

    let server = Server::start();
    let folder = Project::empty();
    write_files(&text, &folder);
    std::os::unix::fs::symlink(repo_path("examples"), folder.path().join("examples")).unwrap();
    let script: String = steps.iter().map(|(command, _)| format!("{command}\nprintf -- '{SEPARATOR}'\n")).collect();
    let printed = server.shell(&format!("exec 2>&1\n{script}")).dir(folder.path()).ok();
    for ((command, expected), printed) in steps.iter().zip(printed.split(SEPARATOR)) {
        let mut rest = printed;
        for piece in expected.iter().flat_map(|line| line.split('…')) {
            let found = rest.split_once(piece).unwrap_or_else(|| panic!("no {piece:?} from `{command}`:\n{printed}"));
            rest = found.1;
        }
    }
}

#[test]
fn the_command_line_page_works_as_written() {
    follow("docs/cli.md");
}

#[test]
fn the_webhook_page_works_as_written() {
    follow("docs/webhooks.md");
}

#[test]
fn the_operations_page_works_as_written() {
    follow("docs/operations.md");
}

#[test]
fn the_api_page_works_as_written() {
    follow("docs/api.md");
}

#[test]
fn the_security_page_works_as_written() {
    follow("docs/security.md");
}

#[test]
fn the_flow_in_the_readme_answers() {
    let readme = std::fs::read_to_string(repo_path("README.md")).unwrap();
    let server = Server::start();
    server.deploy(readme.split("```yaml\n").nth(1).unwrap().split("```").next().unwrap());
    let answer = server.hook("hello", &serde_json::json!({ "name": "Ada" })).expect(200).text();
    assert_eq!(answer, r#"{"greeting":"Hello, Ada!","visits":1}"#);
}
