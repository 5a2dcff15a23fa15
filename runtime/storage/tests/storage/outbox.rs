//! The outbox, and the service calls and events that are built on it.

use runnel_storage::calls::{self, Cancel, Filter, Outcome, Submit};
use runnel_storage::events::{self, Selection};
use runnel_storage::outbox::{self, Kind, Message, NewMessage};
use runnel_storage::{PageRequest, timers};
use runnel_types::Timestamp;
use serde_json::json;
use ulid::Ulid;

use crate::support::{Db, on_both};

fn enqueue(db: &Db, text: &str, key: Option<&str>, not_before: Option<Timestamp>) -> Ulid {
    let message = NewMessage {
        id: Ulid::generate(),
        kind: Kind::Call,
        group: "group".into(),
        endpoint: String::new(),
        order_key: key.map(Into::into),
        payload: text.into(),
        not_before,
    };
    let id = message.id;
    db.write(|tx| outbox::enqueue(tx, message)).unwrap();
    id
}

/// Fires the timers that are due, and claims all that is then ready.
fn claim(db: &Db) -> Vec<Message> {
    db.write(|tx| {
        timers::fire(tx, |_, _, _| Ok(()))?;
        let Some(group) = outbox::next_group(tx, "")? else { return Ok(Vec::new()) };
        let endpoint = outbox::next_endpoint(tx, &group, None)?.unwrap();
        outbox::claim(tx, &group, &endpoint, 100)
    })
    .unwrap()
}

fn texts(messages: &[Message]) -> Vec<&str> {
    messages.iter().map(|message| str::from_utf8(&message.payload).unwrap()).collect()
}

#[test]
fn a_key_lets_one_message_go_at_a_time_through_retries_cancels_and_restarts() {
    on_both(|db| {
        let ids = ["a1", "a2", "a3", "b1"].map(|text| enqueue(db, text, Some(&text[..1]), None));
        assert_eq!(texts(&claim(db)), ["a1", "b1"]);
        assert!(!db.write(move |tx| outbox::cancel(tx, ids[0])).unwrap());
        assert!(db.write(move |tx| outbox::cancel(tx, ids[1])).unwrap());
        assert!(db.write(move |tx| outbox::postpone(tx, ids[0], 2, tx.now() + 1000)).unwrap());

        db.reopen();
        assert!(db.write(outbox::any_due).unwrap());
        db.write(|tx| outbox::reclaim(tx, |_| false)).unwrap();
        assert_eq!(texts(&claim(db)), ["b1"]);
        db.advance(1000);
        let again = claim(db).remove(0);
        assert_eq!((again.id, again.attempt), (ids[0], 2));
        let twice = move |tx: &mut _| Ok([outbox::finish(tx, &again)?, outbox::finish(tx, &again)?]);
        assert_eq!(db.write(twice).unwrap(), [true, false]);
        assert_eq!(texts(&claim(db)), ["a3"]);
    });
}

#[test]
fn a_message_awaits_its_time_in_the_timer_table() {
    on_both(|db| {
        let due = db.now() + 5000;
        let canceled = enqueue(db, "canceled", Some("key"), Some(due - 4000));
        enqueue(db, "kept", Some("key"), Some(due));
        db.write(move |tx| outbox::cancel(tx, canceled)).unwrap();
        assert_eq!((db.write(outbox::any_due).unwrap(), db.write(timers::next_due).unwrap()), (false, Some(due)));
        db.advance(4999);
        assert!(claim(db).is_empty());
        db.advance(1);
        assert_eq!(texts(&claim(db)), ["kept"]);
    });
}

#[test]
fn a_call_that_has_ended_stays_as_it_is_and_a_subscription_lapses() {
    on_both(|db| {
        let call = json!({"name": "n", "tags": ["a", "b"], "request": {"url": "https://example.invalid"}});
        let submit = Submit::from_json(call, None).unwrap();
        db.write(|tx| events::subscribe(tx, &[events::Kind::Call])).unwrap();
        let id = db.run(submit.clone()).id;
        let message = claim(db).remove(0);
        let late = Outcome { error: Some(runnel_types::Fault::custom("LATE", "")), ..Outcome::default() };
        db.write(move |tx| {
            calls::begin_attempt(tx, id)?;
            outbox::finish(tx, &message)?;
            calls::end_attempt(tx, id, &Outcome { status: Some(200), ..Outcome::default() }, true)?;
            calls::end_attempt(tx, id, &late, true)
        })
        .unwrap();
        db.refused(Cancel { id: id.to_string() }, "CONFLICT");
        let filter = Filter { tags: vec!["b".into(), "a".into()], ..Filter::default() };
        let listed = db.read(move |tx| calls::list(tx, "", &filter, &PageRequest::default())).unwrap();
        assert_eq!(listed.items[0]["status"], "succeeded");

        db.advance(5 * 60_000);
        db.run(submit);
        let selection = Selection { kinds: vec![events::Kind::Call], subject: None, limit: 100 };
        let recorded = db.read(move |tx| events::read(tx, 0, &selection)).unwrap().events;
        let names: Vec<_> = recorded.iter().map(|event| event.name.as_str()).collect();
        assert_eq!(names, ["call.submitted", "call.scheduled", "call.running", "call.succeeded"]);
    });
}
