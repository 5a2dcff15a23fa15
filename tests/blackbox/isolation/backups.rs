//! Scheduled backups, and what protects a tenant's data from a damaged database or an interrupted restore.

use std::io::Write;
use std::net::TcpStream;
use std::path::{Path, PathBuf};

use runnel_db::{Connection, Location};
use serde_json::{Value, json};

use super::{gauge, is_open};
use crate::support::{Project, Reply, Server, ServerBuilder, Sqld, eventually, wait_until};

fn scheduled(folder: &Project, every: &str) -> ServerBuilder {
    let server = Server::builder().flag("--backup-dir", folder.path().to_str().unwrap());
    server.flag("--backup-every", every).flag("--backup-keep", "2")
}

fn files(folder: &Path, matches: impl Fn(&str) -> bool) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(Result::unwrap);
    let mut found: Vec<_> =
        entries.filter(|entry| matches(entry.file_name().to_str().unwrap())).map(|entry| entry.path()).collect();
    found.sort();
    found
}

/// The scheduled backups of a tenant, oldest first.
fn backups(folder: &Project, tenant: &str) -> Vec<PathBuf> {
    files(folder.path(), |name| name.starts_with(&format!("{tenant}.2")) && name.ends_with(".backup"))
}

/// Waits for a backup of a tenant that was begun after this call.
fn wait_for_backup(folder: &Project, tenant: &str) {
    for _ in 0..2 {
        let newest = backups(folder, tenant).pop();
        wait_until("another backup", || backups(folder, tenant).pop() > newest);
    }
}

fn put(server: &Server, tenant: &str, key: &str, value: &str) {
    let request = server.api("PUT", &format!("/api/store/test/{key}")).header("runnel-tenant", tenant);
    assert!(request.json(&json!({ "value": value })).send().status < 300);
}

fn get(server: &Server, tenant: &str, key: &str) -> Reply {
    server.api("GET", &format!("/api/store/test/{key}")).header("runnel-tenant", tenant).send()
}

fn database_file(server: &Server, tenant: &str) -> PathBuf {
    let record = server.cli(["tenant", "limits", tenant]).json();
    server.data_dir().join("tenants").join(record["database_name"].as_str().unwrap())
}

#[test]
fn closed_tenants_are_backed_up_and_only_their_own_old_backups_are_deleted() {
    let foreign = ["notes.txt", "default.backup.old", "default.19990101T000000Z.01ARZ3NDEKTSV4RRFFQ69G5FAV.backup"];
    let (sqld, folder) = (Sqld::start(), foreign.iter().fold(Project::empty(), |folder, name| folder.with(name, "x")));
    let server = sqld.offer(scheduled(&folder, "1s"), &sqld.url()).flag("--tenant-idle", "200ms").start();
    server.cli(["tenant", "create", "remote"]).ok();
    server.cli(["tenant", "move", "remote", "--to", "sqld"]).ok();
    let tenants = ["default", "remote"];
    tenants.iter().for_each(|tenant| put(&server, tenant, "a", tenant));
    wait_until("the tenants to close", || tenants.iter().all(|tenant| !is_open(&server, tenant)));
    let commits = || tenants.map(|tenant| gauge(&server, "commit_batch_size_count", tenant));
    wait_for_backup(&folder, "remote");
    let before = commits();
    tenants.iter().for_each(|tenant| wait_for_backup(&folder, tenant));
    assert_eq!(commits(), before, "a backup opened a tenant");
    assert!(tenants.iter().all(|tenant| gauge(&server, "backup_age_seconds", tenant).is_some()));
    wait_until("two backups of each", || tenants.iter().all(|tenant| backups(&folder, tenant).len() == 2));
    assert!(foreign.iter().all(|name| folder.path().join(name).exists()));
    drop(server);

    let new = Server::start();
    new.cli(["restore", "--yes"]).arg(folder.path()).ok();
    tenants.iter().for_each(|tenant| assert_eq!(get(&new, tenant, "a").expect(200).json()["value"], *tenant));
}

#[test]
fn the_schedule_survives_a_restart_and_an_unfinished_backup_is_removed() {
    let folder = Project::empty();
    let mut server = scheduled(&folder, "1h").start();
    let first = eventually("the first backup", || backups(&folder, "default").pop());
    server.cli(["tenant", "create", "later"]).ok();
    server.restart();
    wait_until("the new tenant's backup", || !backups(&folder, "later").is_empty());
    assert_eq!(backups(&folder, "default"), std::slice::from_ref(&first));

    server.kill();
    let id = first.to_str().unwrap().rsplit('.').nth(1).unwrap();
    let old = folder.path().join(format!("default.20200101T000000Z.{id}.backup"));
    let partial = format!("default.20200102T000000Z.{id}.backup.partial");
    std::fs::rename(&first, &old).unwrap();
    folder.write(&partial, "cut short");
    server.restart();
    wait_until("the overdue backup", || backups(&folder, "default").len() == 2);
    assert!(old.exists() && !folder.path().join(partial).exists());
}

#[test]
fn a_database_that_is_empty_or_has_lost_its_schema_is_refused_and_costs_no_backup() {
    let folder = Project::empty();
    let mut server = scheduled(&folder, "1s").start();
    let [emptied, replaced] = ["emptied", "replaced"].map(|tenant| {
        server.cli(["tenant", "create", tenant]).ok();
        put(&server, tenant, "a", "kept");
        wait_for_backup(&folder, tenant);
        database_file(&server, tenant)
    });
    server.terminate();
    [&emptied, &replaced].iter().for_each(|file| std::fs::write(file, "").unwrap());
    Connection::open(&Location::File(replaced)).unwrap().execute_script("CREATE TABLE other (a)").unwrap();
    let good = ["emptied", "replaced"].map(|tenant| backups(&folder, tenant));
    server.restart();

    for ((tenant, reason), good) in [("emptied", "is empty"), ("replaced", "lost its schema")].into_iter().zip(good) {
        get(&server, tenant, "a").expect_error(503, "UNAVAILABLE");
        server.cli(["tenant", "health", tenant]).fails_with(reason);
        server.cli(["tenant", "backup", tenant]).arg(folder.path().join("by-hand")).fails_with(reason);
        let is_failure = |line: &str| line.contains("a scheduled backup failed") && line.contains(reason);
        wait_until("the failure to be logged", || server.log().lines().any(is_failure));
        assert_eq!(backups(&folder, tenant), good);
        assert_eq!(gauge(&server, "tenant_failing", tenant), Some(1.0));
        server.request("GET", "/readyz").send().expect(200);

        server.cli(["tenant", "restore", tenant, "--yes"]).arg(good.last().unwrap()).ok();
        assert_eq!(get(&server, tenant, "a").expect(200).json()["value"], "kept");
        assert_eq!(gauge(&server, "tenant_failing", tenant), Some(0.0));
    }
}

#[test]
fn a_tenant_that_is_restored_under_a_new_name_does_not_exist_until_it_is_whole() {
    let (mut server, folder) = (Server::start(), Project::empty());
    let file = folder.path().join("default.backup");
    let noise = || std::iter::repeat_with(fastrand::alphanumeric).take(200_000).collect::<String>();
    ["a", "b", "c"].iter().for_each(|key| put(&server, "default", key, &noise()));
    server.cli(["tenant", "backup", "default"]).arg(&file).ok();
    let backup = std::fs::read(&file).unwrap();
    let databases = |server: &Server| files(&server.data_dir().join("tenants"), |name| name.ends_with(".db")).len();
    let names = |server: &Server| -> Vec<Value> {
        let tenants = server.cli(["tenant", "list"]).json()["tenants"].take();
        tenants.as_array().unwrap().iter().map(|tenant| tenant["name"].clone()).collect()
    };

    let (mut upload, key, length) = (TcpStream::connect(server.address()).unwrap(), server.admin_key(), backup.len());
    let head = format!("host: a\r\nauthorization: Bearer {key}\r\ncontent-length: {length}");
    write!(upload, "POST /api/admin/tenants/copy/restore HTTP/1.1\r\n{head}\r\n\r\n").unwrap();
    upload.write_all(&backup[..length - 100]).unwrap();
    wait_until("the new database", || databases(&server) == 2);
    assert_eq!(names(&server), ["default"]);
    server.restart();
    assert_eq!(names(&server), ["default"]);
    wait_until("the unfinished database to go", || databases(&server) == 1);

    server.cli(["tenant", "restore", "copy"]).arg(&file).ok();
    get(&server, "copy", "c").expect(200);
}
