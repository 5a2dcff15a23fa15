//! The dashboard: its Playwright tests, how it is served, and signing in from `runnel dev`.

use std::os::unix::fs::PermissionsExt;

use crate::support::{Cli, Project, Request, Server, eventually, repo_path};

#[test]
fn a_browser_walks_the_main_paths() {
    let folder = repo_path("runtime/dashboard");
    assert!(folder.join("node_modules").exists(), "run `./bootstrap install` first");
    let server = Server::builder().allow_loopback().start();
    let report = server.shell("npm test 2>&1").dir(folder).ok();
    assert!(report.contains(" passed") && !report.contains(" skipped"), "{report}");
    assert!(!server.log().contains(server.admin_key()));
}

#[test]
fn the_page_forbids_inline_code_and_its_files_are_cached_by_edition() {
    let server = Server::start();
    let page = server.request("GET", "/").send().expect(200);
    let policy = page.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none'") && policy.contains("trusted-types 'none'"), "{policy}");
    assert!(!policy.contains("unsafe"), "{policy}");

    let text = page.text();
    let script = text.split('"').find(|part| part.ends_with("/main.js")).unwrap();
    let caching =
        |path: &str| server.request("GET", path).send().expect(200).header("cache-control").unwrap().to_owned();
    assert!(caching(&format!("/{script}")).contains("immutable"));
    assert_eq!(caching("/dashboard/older/main.js"), "no-store");
    server.request("GET", "/dashboard/older/nothing.js").send().expect(404);
}

#[test]
fn dev_opens_a_browser_with_a_ticket_that_works_once() {
    let project = Project::empty().with("browser", "#!/bin/sh\necho \"$1\" > \"$0.opened\"\n");
    let browser = project.path().join("browser");
    std::fs::set_permissions(&browser, PermissionsExt::from_mode(0o755)).unwrap();
    let mut dev = Cli::new(["dev", "--listen", "127.0.0.1:0", "--browser"]).arg(&browser).arg(project.path()).spawn();
    dev.wait_for_line("Dashboard: http://");
    let opened = || std::fs::read_to_string(browser.with_extension("opened")).ok().filter(|link| link.ends_with('\n'));
    let link = eventually("the browser to be opened", opened);
    let (url, ticket) = link.trim().split_once("/#/?ticket=").unwrap();

    let key = std::fs::read_to_string(project.path().join(".runnel/admin.key")).unwrap();
    assert!(!link.contains(key.trim()) && !dev.log().contains(key.trim()) && !dev.log().contains(ticket));
    let redeem = |ticket| Request::new("POST", &format!("{url}/api/dashboard/tickets/redeem")).key(ticket).send();
    redeem("another").expect(401);
    assert_eq!(redeem(ticket).expect(200).json()["key"], key.trim());
    redeem(ticket).expect(401);
}

#[test]
fn only_the_admin_key_gets_tickets() {
    let server = Server::start();
    let issue = || server.request("POST", "/api/dashboard/tickets");
    issue().send().expect(401);
    issue().key(&server.create_key("ops", "admin")).send().expect(403);
}
