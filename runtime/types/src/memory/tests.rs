use futures_util::FutureExt;

use super::*;
use crate::{LimitEvent, MIB};

const CAPACITY: usize = 1024 * MIB;

/// Reserves a mebibyte at a time, each in a scope of its own, until the account is refused.
fn fill(account: &MemoryAccount) -> Vec<MemoryReservation> {
    let one = || {
        let mut reservation = account.reservation();
        reservation.try_resize(MIB).ok().map(|()| reservation)
    };
    std::iter::from_fn(one).collect()
}

#[test]
fn tenants_that_come_one_after_another_each_leave_room_for_the_next() {
    let budget = MemoryBudget::new(CAPACITY);
    let held: Vec<_> = (0..11).map(|_| fill(&budget.account(LimitReporter::default()))).collect();
    assert_eq!(held.iter().map(Vec::len).collect::<Vec<_>>(), [448, 224, 112, 56, 28, 14, 8, 8, 8, 8, 8]);
    drop(held);
    assert_eq!(budget.used(), 0);
}

#[test]
fn the_budget_holds_however_many_tenants_there_are() {
    let budget = MemoryBudget::new(CAPACITY);
    let _held: Vec<_> = (0..500).map(|_| fill(&budget.account(LimitReporter::default()))).collect();
    assert_eq!(budget.used(), CAPACITY);
}

#[tokio::test(start_paused = true)]
async fn a_scope_that_is_too_large_fails_without_waiting() {
    let scope = MemoryBudget::new(CAPACITY).account(LimitReporter::default()).scope();
    let (mut first, mut second) = (scope.reservation(), scope.reservation());
    first.resize(200 * MIB).await.unwrap();
    assert_eq!(second.resize(57 * MIB).now_or_never(), Some(Err(OutOfMemory::ScopeTooLarge { limit: 256 * MIB })));
    assert_eq!(second.resize(usize::MAX).now_or_never(), Some(Err(OutOfMemory::ScopeTooLarge { limit: 256 * MIB })));
    assert_eq!((second.bytes(), scope.headroom()), (0, 56 * MIB));
}

#[tokio::test(start_paused = true)]
async fn only_one_scope_overdraws_and_the_next_waits_for_it() {
    let events = Arc::new(Mutex::new(Vec::new()));
    let seen = events.clone();
    let budget = MemoryBudget::new(CAPACITY);
    let account = budget.account(LimitReporter::new(move |limit, event| seen.lock().push((limit, event))));
    let _held = fill(&account);
    let (mut first, mut second) = (account.reservation(), account.reservation());
    first.resize(100 * MIB).await.unwrap();
    assert!(first.scope().is_overdrawn());
    let mut waiting = pin!(second.resize(100 * MIB));
    assert!(tokio::time::timeout(Duration::from_secs(60), waiting.as_mut()).await.is_err());
    assert_eq!(events.lock().first(), Some(&(LIMIT, LimitEvent::Refused)));
    assert_eq!(events.lock().last(), Some(&(LIMIT, LimitEvent::WaitBegan)));
    drop(first);
    assert_eq!(waiting.now_or_never(), Some(Ok(())));
}

#[tokio::test(start_paused = true)]
async fn scopes_that_hold_memory_and_wait_for_more_all_end_within_the_bound() {
    let budget = MemoryBudget::new(CAPACITY);
    let accounts: Vec<_> = (0..10).map(|_| budget.account(LimitReporter::default())).collect();
    let work = |number: usize| {
        let (scope, budget) = (accounts[number % 10].scope(), &budget);
        let part = move |mut reservation: MemoryReservation| async move {
            for step in 1..=4 {
                reservation.resize(step * (1 + number % 30) * MIB).await.unwrap();
                assert!(budget.used() <= CAPACITY / 4 * 5);
                tokio::time::sleep(Duration::from_millis(number as u64 % 7)).await;
            }
            reservation
        };
        futures_util::future::join(part(scope.reservation()), part(scope.reservation())).map(drop)
    };
    let all = futures_util::future::join_all((0..300).map(work));
    tokio::time::timeout(Duration::from_secs(3600), all).await.expect("no scope waits for ever");
    assert_eq!(budget.used(), 0);
}
