//! A run's host calls with their results, from which a replay is answered. Nodes come to it one at a time.

use std::collections::{HashMap, VecDeque};

use parking_lot::Mutex;
use runnel_outbound::{Request, Response};
use runnel_storage::journal::{Ask, Call, Script};
use runnel_types::{Code, Fault, Step, json};
use serde_json::value::RawValue;

pub(super) const HTTP: &str = "http";

pub(in crate::driver) struct Book(Mutex<Pages>);

#[derive(Default)]
struct Pages {
    pages: Vec<Page>,
    by_step: HashMap<Step, Vec<usize>>,
    by_arguments: HashMap<(String, String), VecDeque<usize>>,
    /// The step that is running.
    step: Option<Step>,
    /// `Some(true)` while the recorded nodes run again, and `Some(false)` afterwards.
    is_learning: Option<bool>,
    surprises: Vec<Surprise>,
}

pub(super) struct Page {
    pub call: Call,
    /// What the call said, once that is known.
    pub ask: Option<Ask>,
    is_used: bool,
}

/// A call that the record does not have as it is.
pub(super) enum Surprise {
    /// It was answered with the result of one that said `before`.
    Changed { ask: Ask, before: String },
    /// It is a write, which was tried against the present data and undone.
    New(Ask),
    /// It is a read or a request, and was refused.
    Unrecorded(Ask),
}

impl Book {
    pub(super) fn new(calls: Vec<Call>) -> Self {
        let mut book = Pages::default();
        book.pages.extend(calls.into_iter().map(|call| Page { call, ask: None, is_used: false }));
        for (position, page) in book.pages.iter().enumerate() {
            book.by_step.entry(page.call.step.clone()).or_default().push(position);
        }
        book.by_step.values_mut().for_each(|positions| positions.sort_by_key(|at| book.pages[*at].call.number));
        Self(Mutex::new(book))
    }

    /// Tells whether the arguments are still to be learnt.
    pub(super) fn begin_learning(&self) -> bool {
        let mut book = self.0.lock();
        book.is_learning.is_none() && book.is_learning.replace(true).is_none()
    }

    pub(super) fn end_learning(&self) {
        self.0.lock().is_learning = Some(false);
    }

    pub(super) fn has_calls(&self, step: &Step) -> bool {
        self.0.lock().by_step.contains_key(step)
    }

    pub(super) fn turn_to(&self, step: Step) {
        self.0.lock().step = Some(step);
    }

    /// Counts all of a step's calls as made again, unless another step has made one of them.
    pub(super) fn repeat(&self, step: &Step) -> bool {
        let Pages { pages, by_step, .. } = &mut *self.0.lock();
        let positions = by_step.get(step).map_or(&[][..], Vec::as_slice);
        let is_free = positions.iter().all(|at| !pages[*at].is_used);
        positions.iter().for_each(|at| pages[*at].is_used |= is_free);
        is_free
    }

    pub(super) fn take_surprises(&self) -> Vec<Surprise> {
        std::mem::take(&mut self.0.lock().surprises)
    }

    pub(super) fn has_unused(&self) -> bool {
        self.0.lock().pages.iter().any(|page| !page.is_used)
    }

    /// Takes the calls that have not been made again, in the order of the journal.
    pub(super) fn take_unused(&self) -> Vec<Page> {
        std::mem::take(&mut *self.0.lock()).pages.into_iter().filter(|page| !page.is_used).collect()
    }

    /// Answers a request in place of the network.
    pub(in crate::driver) fn serve(&self, request: &Request) -> Result<Response, Fault> {
        let mut headers: Vec<_> = request.headers.iter().map(|(name, value)| format!("{name}: {value:?}")).collect();
        headers.sort();
        let (target, operation) = (format!("{} {}", request.method, request.url), Box::new(request.clone()));
        let arguments = format!("{} {}", headers.join(" "), request.body.escape_ascii());
        let result =
            self.answer(Ask { name: HTTP, target, arguments, writes: true, operation })?.ok_or_else(unrecorded)?;
        json::from_stored(result.get().as_bytes()).map_err(|error| Fault::new(Code::DATA_CORRUPT, error.to_string()))?
    }
}

impl Script for Book {
    fn answer(&self, ask: Ask) -> Result<Option<Box<RawValue>>, Fault> {
        let Pages { pages, by_step, by_arguments, step, is_learning, surprises } = &mut *self.0.lock();
        let own = step.as_ref().and_then(|step| by_step.get(step)).map_or(&[][..], Vec::as_slice).iter().copied();
        let key = (ask.target.clone(), ask.arguments.clone());
        if *is_learning == Some(true) {
            let at = own
                .clone()
                .find(|at| pages[*at].ask.is_none() && pages[*at].call.name == ask.name)
                .ok_or_else(unrecorded)?;
            by_arguments.entry(key).or_default().push_back(at);
            pages[at].ask = Some(ask);
            return Ok(Some(pages[at].call.result.clone()));
        }
        let said = |at: usize| pages[at].ask.as_ref().filter(|said| !pages[at].is_used && said.target == ask.target);
        let in_own_step = own.clone().find(|at| said(*at).is_some_and(|said| said.arguments == ask.arguments));
        // Looking beyond the step lets a node be renamed, and a call move from one node to another.
        let same = in_own_step.or_else(|| {
            let equal = by_arguments.get_mut(&key)?;
            std::iter::from_fn(|| equal.pop_front()).find(|at| !pages[*at].is_used)
        });
        let at = match (same, own.filter(|_| ask.writes).find_map(|at| Some((at, said(at)?.arguments.clone())))) {
            (Some(at), _) => at,
            (None, Some((at, before))) => {
                surprises.push(Surprise::Changed { ask, before });
                at
            }
            (None, None) if ask.writes && ask.name != HTTP => {
                surprises.push(Surprise::New(ask));
                return Ok(None);
            }
            (None, None) => {
                surprises.push(Surprise::Unrecorded(ask));
                return Err(unrecorded());
            }
        };
        pages[at].is_used = true;
        Ok(Some(pages[at].call.result.clone()))
    }
}

fn unrecorded() -> Fault {
    Fault::new(Code::NOT_RECORDED, "the recorded run did not make this call")
}
