//! What can happen to the working copy of a remote tenant. The primary database must stay the only truth.

use std::fs;
use std::path::{Path, PathBuf};

use runnel_db::{Connection, Location};

use super::fill_disk;
use super::load::Load;
use crate::support::{Project, Server, Sqld};

#[derive(Clone, Copy, Debug)]
enum Fault {
    /// The copy is kept over a clean stop. This shows that it is the other faults that have it built anew.
    CleanStop,
    Kill,
    OldCopyPutBack,
    DeletedWhileClosed,
    DeletedWhileInUse,
    Overwritten,
    CutShort,
    /// The copy opens and has the right position, but the page that holds the counter is garbage.
    DamagedPage,
    FullDisk,
}

/// How often `server` has built a working copy.
pub fn builds(server: &Server) -> usize {
    server.log().matches("building the working copy").count()
}

/// The working copy of the tenant `default` at `server`, under the name that it has after a clean close.
pub fn closed_copy(server: &Server) -> PathBuf {
    let record = server.cli(["tenant", "limits", "default"]).json();
    server.data_dir().join(format!("copies/{}.db", record["database_name"].as_str().unwrap()))
}

/// Overwrites the first page of the table that holds the store's values.
fn damage_page(bytes: &mut [u8]) {
    let scratch = Project::empty().with("copy.db", &*bytes);
    let mut connection = Connection::open(&Location::File(scratch.path().join("copy.db"))).unwrap();
    let sql = "SELECT rootpage, page_size FROM sqlite_schema, pragma_page_size WHERE name = 'store_entry'";
    let mut row = connection.query_one(sql, Vec::new()).unwrap().unwrap();
    let [page, size] = [0, 1].map(|column| row.get::<u64>(column).unwrap() as usize);
    bytes[(page - 1) * size..page * size].fill(0xa5);
}

/// Stops `server` cleanly, lets `change` alter the bytes of its closed `copy`, and starts it again.
fn while_stopped(server: &mut Server, copy: &Path, change: impl FnOnce(&mut Vec<u8>)) {
    assert!(server.terminate().success());
    let mut bytes = fs::read(copy).expect("a clean stop should leave a closed copy");
    change(&mut bytes);
    fs::write(copy, bytes).unwrap();
    server.restart();
}

#[test]
fn nothing_is_lost_or_repeated_whatever_becomes_of_the_working_copy() {
    use Fault::*;
    let sqld = Sqld::start();
    let options = sqld.offer(Server::builder().allow_loopback(), &sqld.url()).flag("--tenant-dbs", "sqld");
    let mut server = options.start();
    let load = Load::new(std::slice::from_ref(&server));
    let (copy, mut old) = (closed_copy(&server), Vec::new());
    let faults = [
        CleanStop,
        OldCopyPutBack,
        Kill,
        DeletedWhileClosed,
        DeletedWhileInUse,
        Overwritten,
        CutShort,
        DamagedPage,
        FullDisk,
    ];
    load.endure(&faults, |fault| {
        let before = builds(&server);
        match fault {
            CleanStop => while_stopped(&mut server, &copy, |bytes| old.clone_from(bytes)),
            Kill => server.restart(),
            OldCopyPutBack => while_stopped(&mut server, &copy, |bytes| bytes.clone_from(&old)),
            DeletedWhileClosed => {
                assert!(server.terminate().success());
                fs::remove_file(&copy).unwrap();
                server.restart();
            }
            DeletedWhileInUse => {
                assert!(copy.with_extension("open").exists());
                fs::remove_dir_all(copy.parent().unwrap()).unwrap();
                load.wait_for_service(&server);
                assert!(server.terminate().success());
                server.restart();
            }
            Overwritten => while_stopped(&mut server, &copy, |bytes| bytes.fill_with(|| fastrand::u8(..))),
            CutShort => while_stopped(&mut server, &copy, |bytes| bytes.truncate(bytes.len() / 2)),
            DamagedPage => while_stopped(&mut server, &copy, |bytes| damage_page(bytes)),
            FullDisk => fill_disk(&mut server, &load),
        }
        load.wait_for_service(&server);
        match fault {
            CleanStop => assert_eq!(builds(&server), before, "a sound copy was built anew"),
            // The log is on the full disk too, so it may lack the line.
            FullDisk => {}
            _ => assert!(builds(&server) > before, "the copy was not built anew after {fault:?}"),
        }
    });
    load.audit(&server);
}
