//! Mixed load on real servers that meet one fault after another. Each test causes each of its faults once, or goes on
//! until it has caused as many as `CHAOS_FAULTS` says.

mod instances;
mod load;
mod proxy;
mod working_copies;

use std::slice;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use self::load::Load;
use self::proxy::{Loss, Proxy};
use crate::support::{Server, Sqld, wait_until};

/// Leaves `server` no room on its disk until it has refused an event for that reason.
fn fill_disk(server: &mut Server, load: &Load) {
    let process = Pid::from_raw(server.process().id() as i32);
    // To the server, a limit on the size of its files is a disk with that much room.
    let set_room = |bytes| prlimit(process, Resource::Fsize, Rlimit { current: bytes, maximum: None }).unwrap();
    set_room(Some(fastrand::u64(32 << 10..128 << 10)));
    wait_until("the full disk to refuse an event", || load.offer(server) == 503);
    set_room(None);
}

#[test]
fn one_server_that_is_killed_or_runs_out_of_disk_loses_and_repeats_nothing() {
    #[derive(Clone, Copy, Debug)]
    enum Fault {
        Kill,
        FullDisk,
        FullDiskThenKill,
    }
    use Fault::*;
    let mut server = Server::builder().allow_loopback().start();
    let load = Load::new(slice::from_ref(&server));
    load.endure(&[Kill, Kill, FullDisk, Kill, FullDiskThenKill, Kill], |fault| {
        if matches!(fault, FullDisk | FullDiskThenKill) {
            fill_disk(&mut server, &load);
        }
        if matches!(fault, Kill | FullDiskThenKill) {
            server.restart();
        }
    });
    load.audit(&server);
}

#[test]
fn commits_and_their_replies_that_are_lost_on_the_way_lose_and_repeat_nothing() {
    use Loss::*;
    let sqld = Sqld::start();
    let proxy = Proxy::start(&sqld);
    let server = sqld.offer(Server::builder().allow_loopback(), &proxy.url()).flag("--tenant-dbs", "sqld").start();
    let load = Load::new(slice::from_ref(&server));
    // In a list of several, each loss meets the attempt to make up for the one before.
    let faults: [&[Loss]; 6] = [
        &[Reply],
        &[Request],
        &[RequestUntilNextCommit],
        &[RequestUntilAfterNextCommit],
        &[Request, Reply],
        &[Request, Request, Reply],
    ];
    load.endure(&faults, |losses| proxy.lose(losses));
    load.audit(&server);
}
