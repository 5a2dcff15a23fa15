//! Whether a restored state is one that the machine can work on. A checkpoint may come from a damaged disk or backup.

use runnel_flow::{Flow, Node, Work};
use runnel_types::Step;

use crate::state::{At, Frame, FrameId, Looping, ROOT, Slot, State, Status};

/// Counters stay far below this, so that adding to them never overflows.
const MAX_COUNT: u64 = 1 << 48;

impl State {
    pub fn is_sound(&self, flow: &Flow) -> bool {
        self.next_frame < MAX_COUNT
            && self.open_slots == self.frames.values().map(|frame| frame.slots.len()).sum::<usize>()
            && self.frames.iter().all(|(id, frame)| self.is_sound_frame(flow, *id, frame))
    }

    fn is_sound_frame(&self, flow: &Flow, id: FrameId, frame: &Frame) -> bool {
        let Some(body) = flow.bodies().get(frame.body) else { return false };
        let is_sound = |(position, (slot, node))| self.is_sound_slot(At { frame: id, position }, frame, slot, node);
        id < self.next_frame
            && frame.parent.map_or(id == ROOT && frame.body == 0, |parent| self.is_open_in(parent, id, frame))
            && frame.path.len() == body.loops.len()
            && frame.slots.len() == body.nodes.len()
            && frame.unsettled == frame.slots.iter().filter(|slot| !slot.status.is_settled()).count()
            && frame.slots.iter().zip(&body.nodes).enumerate().all(is_sound)
    }

    /// Whether the loop at `parent` knows of this pass.
    fn is_open_in(&self, parent: At, id: FrameId, pass: &Frame) -> bool {
        let slot = self.frames.get(&parent.frame).and_then(|frame| frame.slots.get(parent.position));
        let Some(Slot { status: Status::Looping(looping), .. }) = slot else { return false };
        pass.path.last().and_then(|index| looping.open.get(index)) == Some(&id)
    }

    fn is_sound_slot(&self, at: At, frame: &Frame, slot: &Slot, node: &Node) -> bool {
        let is_own =
            |step: &Step| step.node == node.id && step.path == frame.path && (1..u32::MAX).contains(&step.attempt);
        match (&slot.status, &node.work) {
            (Status::Pending, _) => slot.open_in > 0,
            (Status::Running(running), Work::Call(_)) => is_own(&running.attempt.step),
            (Status::Parked(parked), Work::Call(_)) => is_own(&parked.attempt.step),
            (Status::BackingOff { step, .. }, Work::Call(_)) => is_own(step),
            (Status::Looping(looping), Work::Loop(definition)) => {
                self.is_sound_loop(at, frame, looping, definition.body)
            }
            (status, _) => status.is_settled(),
        }
    }

    fn is_sound_loop(&self, at: At, frame: &Frame, looping: &Looping, body: usize) -> bool {
        let is_pass = |(index, id): (&u32, &FrameId)| {
            let fits = |pass: &Frame| {
                pass.parent == Some(at) && pass.body == body && pass.path.split_last() == Some((index, &frame.path[..]))
            };
            (*index as usize) < looping.results.len() && self.frames.get(id).is_some_and(fits)
        };
        looping.remaining.saturating_add(looping.results.len() as u64) <= u32::MAX.into()
            && (looping.result_bytes as u64) < MAX_COUNT
            && looping.open.iter().all(is_pass)
    }
}
