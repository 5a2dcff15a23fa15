//! Two instances on one sqld, between which a tenant moves.

use std::time::Duration;

use rustix::process::Signal;

use super::load::Load;
use super::working_copies::{builds, closed_copy};
use crate::support::{Server, Sqld, eventually, wait_until};

const LEASE: Duration = Duration::from_secs(3);

fn two_instances(sqld: &Sqld) -> [Server; 2] {
    let instance = sqld.host_all(Server::builder().allow_loopback()).flag("--lease", &format!("{}s", LEASE.as_secs()));
    let instance = instance.env("RUNNEL_MASTER_KEY", &"k".repeat(32));
    [(); 2].map(|()| instance.clone().start())
}

/// The instance that has the tenant, and the other one.
fn owner_first(servers: &mut [Server; 2]) -> [&mut Server; 2] {
    let owner = eventually("the tenant to have an owner", || {
        let record = servers[0].cli(["tenant", "limits", "default", "--json"]).run().stdout;
        let record: serde_json::Value = serde_json::from_str(&record).ok()?;
        servers.iter().position(|server| record["instance"] == server.url(""))
    });
    let mut both = servers.each_mut();
    both.swap(0, owner);
    both
}

#[test]
fn two_instances_lose_and_repeat_nothing_while_they_and_their_database_fail() {
    #[derive(Clone, Copy, Debug)]
    enum Fault {
        KillOwner,
        KillOther,
        KillDatabase,
        FreezeDatabase,
    }
    use Fault::*;
    let mut sqld = Sqld::start();
    let mut servers = two_instances(&sqld);
    let load = Load::new(&servers);
    load.endure(&[KillOwner, KillDatabase, KillOther, FreezeDatabase], |fault| match fault {
        KillOwner => owner_first(&mut servers)[0].restart(),
        KillOther => owner_first(&mut servers)[1].restart(),
        KillDatabase => sqld.restart(),
        FreezeDatabase => {
            // Sometimes for less than the lease, and sometimes for more.
            sqld.process().signal(Signal::STOP);
            std::thread::sleep(LEASE.mul_f64(fastrand::f64() * 1.4));
            sqld.process().signal(Signal::CONT);
        }
    });
    load.audit(&servers[0]);
}

#[test]
fn a_former_owner_with_a_stale_working_copy_loses_and_repeats_nothing() {
    #[derive(Clone, Copy, Debug)]
    enum Fault {
        /// The owner stops cleanly, and gets the tenant back after the other instance has written to it.
        MoveAwayAndBack,
        /// The owner is frozen past its lease, and thaws in the middle of its work after the other has written.
        Thaw,
        /// The thawed owner then gets the tenant back.
        ThawAndMoveBack,
    }
    use Fault::*;
    let sqld = Sqld::start();
    let mut servers = two_instances(&sqld);
    let load = Load::new(&servers);
    let copies = servers.each_ref().map(|server| (server.url(""), closed_copy(server)));
    let has_closed_copy = |server: &Server| copies.iter().any(|(url, copy)| *url == server.url("") && copy.exists());
    let move_back = |former: &Server, owner: &mut Server, builds_before| {
        owner.terminate();
        load.wait_for_service(former);
        assert!(builds(former) > builds_before, "a stale copy was used");
        owner.restart();
    };
    // On a busy machine a lease can run out by itself. The fault then misses the owner, and is caused again.
    let mut cause = |fault| {
        let [owner, other] = owner_first(&mut servers);
        if let MoveAwayAndBack = fault {
            owner.terminate();
            let (was_owner, before) = (has_closed_copy(owner), builds(owner));
            load.wait_for_service(other);
            owner.restart();
            move_back(owner, other, before);
            return was_owner;
        }
        let rejoins = |server: &Server| server.log().matches("joins again").count();
        let (rejoins_before, others_builds) = (rejoins(owner), builds(other));
        owner.process().signal(Signal::STOP);
        std::thread::sleep(LEASE + Duration::from_secs(1));
        load.wait_for_service(other);
        let before = builds(owner);
        owner.process().signal(Signal::CONT);
        wait_until("the thawed instance to join again", || rejoins(owner) > rejoins_before);
        let has_moved = builds(other) > others_builds;
        if let ThawAndMoveBack = fault {
            move_back(owner, other, before);
        }
        has_moved
    };
    load.endure(&[MoveAwayAndBack, Thaw, ThawAndMoveBack], |fault| {
        wait_until("the fault to meet the owner", || cause(fault));
    });
    load.audit(&servers[0]);
}
