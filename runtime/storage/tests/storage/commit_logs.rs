//! What a commit log reproduces, on a primary or from the redo log, must be exactly what the operations have done.

use std::fs;
use std::path::Path;
use std::sync::Mutex;

use fastrand::Rng;
use runnel_db::{Connection, Location, RedoLog, Value, params};
use runnel_storage::{Error, Result, Tx, executions};
use runnel_types::{Code, Fault};
use tempfile::TempDir;
use ulid::Ulid;

use crate::support::{Db, on_both};

const SCHEMA: &str = "
    CREATE TABLE parent (name TEXT PRIMARY KEY, code INTEGER UNIQUE, note TEXT, amount ANY) STRICT;
    CREATE TABLE child (parent TEXT REFERENCES parent ON DELETE CASCADE, number INTEGER, content BLOB,
                        PRIMARY KEY (parent, number)) STRICT, WITHOUT ROWID;
    CREATE TABLE log (seq INTEGER PRIMARY KEY AUTOINCREMENT, text TEXT) STRICT;
    INSERT INTO deployment (id, flow, version, digest, created_at, created_by, variables, env_names, snapshot)
    VALUES (x'01', 'flow', 1, '', 0, '', '{}', '[]', x'')";

const CONTENTS: [&str; 7] = [
    "SELECT rowid, CAST(name AS BLOB), code, CAST(note AS BLOB), amount FROM parent ORDER BY rowid",
    "SELECT CAST(parent AS BLOB), number, hex(content) FROM child ORDER BY 1, 2",
    "SELECT * FROM log ORDER BY seq",
    "SELECT id, status, active_ms, completed_at FROM execution ORDER BY id",
    "SELECT * FROM journal ORDER BY 1, 2",
    "SELECT at, action FROM data_audit ORDER BY seq",
    "SELECT sql FROM sqlite_master WHERE tbl_name IN ('parent', 'child') ORDER BY name",
];

/// Runs one random statement. Many of them break a constraint, or touch a row that another has just touched.
fn change(tx: &mut Tx, random: &mut Rng) -> Result<u64> {
    let name = ["a", "b", "c\0d", "e'f", "g", "h"][random.usize(..6)];
    let (number, run) = (random.i64(0..6), Ulid(random.u128(1..12)));
    let amount = [Value::Integer(i64::MAX), Value::Real(0.5), Value::Null][random.usize(..3)].clone();
    let (sql, values) = match random.u8(..17) {
        0 => ("INSERT INTO parent (name, code, note, amount) VALUES (?, ?, ?1, ?)", params![name, number, amount]),
        1 => ("REPLACE INTO parent (name, code) VALUES (?, ?)", params![name, number]),
        2 => ("UPDATE parent SET code = ? WHERE name = ?", params![number, name]),
        3 => ("UPDATE parent SET code = -1 - code", params![]),
        4 => ("INSERT INTO parent (name) VALUES (?) ON CONFLICT DO UPDATE SET amount = ?", params![name, amount]),
        5 => ("DELETE FROM parent WHERE name = ?", params![name]),
        6 | 7 => ("INSERT INTO child VALUES (?, ?, ?)", params![name, number, vec![random.u8(..); 3]]),
        8 => ("UPDATE child SET number = number + 1 WHERE parent = ?", params![name]),
        9 => ("INSERT INTO log VALUES (NULL, ?)", params![number.to_string()]),
        10 => ("INSERT INTO data_audit VALUES (NULL, ?, 'a', 'n', NULL, NULL, NULL, '')", params![random.u32(..)]),
        11 => {
            let script = match random.u8(..3) {
                0 => format!("ALTER TABLE parent ADD COLUMN c{number} INTEGER; UPDATE parent SET c{number} = code"),
                1 => format!("ALTER TABLE parent DROP COLUMN c{number}"),
                _ => format!("CREATE UNIQUE INDEX i{number} ON child (number)"),
            };
            return Ok(tx.execute_script(&script).map(|()| 1)?);
        }
        12 => {
            tx.delete_history("DELETE FROM journal WHERE execution_id = ?", params![run])?;
            tx.delete_history("DELETE FROM execution WHERE id = ?", params![run])?;
            return Ok(0);
        }
        other => {
            executions::fetch(tx, run)?;
            match other {
                13 => (
                    "INSERT INTO execution (id, flow, version, tag, status, queued_at) VALUES (?, 'flow', 1, '', 'waiting', 0)",
                    params![run],
                ),
                14 => ("INSERT INTO journal VALUES (?, ?, x'00')", params![run, number]),
                15 => ("UPDATE execution SET status = 'completed', completed_at = 1 WHERE id = ?", params![run]),
                _ => ("UPDATE execution SET active_ms = active_ms + 1 WHERE id = ?", params![run]),
            }
        }
    };
    Ok(tx.execute(sql, values)?)
}

/// Makes a few changes, and sometimes undoes them.
fn operation(tx: &mut Tx, seed: u64) -> Result<u64> {
    let mut random = Rng::with_seed(seed);
    let changed = (0..random.u8(1..4)).map(|_| change(tx, &mut random)).sum::<Result<u64>>()?;
    if random.u8(..8) == 0 { Err(Error::Refused(Fault::new(Code::CONFLICT, ""))) } else { Ok(changed) }
}

/// Applies seeded operations, and returns what each of them gave and what the database holds in between.
fn history(db: &mut Db) -> Vec<String> {
    let mut seen = Vec::new();
    db.write(|tx| Ok(tx.execute_script(SCHEMA)?)).unwrap();
    for round in 0..90_u64 {
        // All are queued before the first is awaited, so they share batches.
        let queue = |index| db.database().write(move |tx| operation(tx, round * 100 + index));
        let operations: Vec<_> = (0..round % 12 + 1).map(queue).collect();
        seen.extend(operations.into_iter().map(|result| format!("{:?}", db.wait(result))));
        seen.extend(CONTENTS.map(|sql| db.read(move |tx| Ok(format!("{:?}", tx.query(sql, params![])?))).unwrap()));
        if round % 30 == 29 {
            db.reopen();
        }
    }
    seen
}

#[test]
fn random_operations_leave_the_same_rows_on_the_primary_as_in_a_file() {
    let histories = Mutex::new(Vec::new());
    on_both(|db| histories.lock().unwrap().push(history(db)));
    let [local, remote] = &histories.into_inner().unwrap()[..] else { panic!("there are two databases") };
    for (step, (local, remote)) in local.iter().zip(remote).enumerate() {
        assert_eq!(local, remote, "at step {step}");
    }
    assert!(local.iter().filter(|it| it.starts_with("Ok(") && *it != "Ok(0)").count() > 60);
    assert!(local.iter().any(|it| it.contains("UNIQUE")) && local.iter().any(|it| it.contains("FOREIGN KEY")));
}

fn copy_files(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for file in fs::read_dir(from).into_iter().flatten().map(|entry| entry.unwrap()) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

#[test]
fn the_redo_log_gives_a_file_back_the_batch_that_it_has_lost() {
    let folder = TempDir::new().unwrap();
    let (files, redo) = (folder.path(), TempDir::new().unwrap());
    let log = RedoLog::open(redo.path().into(), files).unwrap();
    let [db, neighbour] =
        ["a.db", "b.db"].map(|name| Db::open_with(Location::File(files.join(name)), Some(log.clone())));
    db.write(|tx| Ok(tx.execute_script(SCHEMA)?)).unwrap();
    let contents = |folder: &Path| {
        let mut connection = Connection::open(&Location::File(folder.join("a.db"))).unwrap();
        let position = connection.query_one("SELECT position FROM log_position", params![]).ok().flatten();
        let position = position.map(|mut row| row.get::<Ulid>(0).unwrap().0);
        (position, CONTENTS.map(|sql| format!("{:?}", connection.query(sql, params![]).unwrap())))
    };
    let mut replayed = 0;
    for seed in 0..=2000_u64 {
        assert!(seed < 2000, "only {replayed} batches went through the redo log");
        let (old, old_position) = (TempDir::new().unwrap(), contents(files).0);
        copy_files(files, old.path());
        // The log is used only while several databases wait for the disk at once.
        let other =
            neighbour.database().write(move |tx| Ok(tx.execute("REPLACE INTO env VALUES ('a', ?)", params![seed])?));
        let _ = db.write(move |tx| {
            let undone = tx.dry_run(|tx| operation(tx, !seed));
            operation(tx, seed).map(|changed| (undone.is_ok(), changed))
        });
        neighbour.wait(other).unwrap();
        let expected = contents(files);
        if old_position.is_some_and(|position| expected.0 == Some(position + 1)) {
            copy_files(redo.path(), &old.path().join("redo"));
            RedoLog::open(old.path().join("redo"), old.path()).unwrap();
            assert_eq!(contents(old.path()), expected, "seed {seed}");
            replayed += 1;
        }
        if replayed == 30 {
            break;
        }
    }
}

#[test]
fn a_batch_that_is_larger_than_one_request_arrives_whole() {
    on_both(|db| {
        let fill = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 9000)
                    INSERT INTO env SELECT i, printf('%.1000c', 'x') FROM n";
        db.write(move |tx| Ok(tx.execute(fill, params![])?)).unwrap();
        db.reopen();
        let total =
            |tx: &mut Tx| Ok(tx.query_one("SELECT sum(length(value)) FROM env", params![])?.unwrap().get::<u64>(0)?);
        assert_eq!((db.read(total).unwrap(), db.write(total).unwrap()), (9_000_000, 9_000_000));
    });
}

#[test]
fn every_connection_checks_foreign_keys() {
    on_both(|db| {
        let mut connection = Connection::open(db.location()).unwrap();
        let orphan = connection.transaction(|tx| tx.execute("INSERT INTO journal VALUES (x'01', 0, x'')", params![]));
        assert!(orphan.unwrap_err().to_string().contains("FOREIGN KEY"));
    });
}
