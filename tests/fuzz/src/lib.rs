//! One function for each kind of input. Each may refuse its bytes, but must not panic, hang or take much memory.
//!
//! `just fuzz` has libFuzzer call them. The tests give them the files in `seeds/`, which include all that it has found.

mod checkpoint;
mod events;
mod flows;
mod sheets;

pub use checkpoint::checkpoint;
pub use events::{chat_update, webhook_body};
pub use flows::{expression, flow_file};
pub use sheets::csv_import;

#[cfg(test)]
mod tests {
    use std::path::Path;

    /// Each seed as it is, and with a few bytes changed.
    fn feed(name: &str, target: fn(&[u8])) {
        let files = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(name).read_dir().unwrap();
        let seeds: Vec<_> = files.map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
        assert!(!seeds.is_empty());
        for seed in seeds {
            target(&seed);
            for mut random in (0..30).map(fastrand::Rng::with_seed) {
                let mut changed = seed.clone();
                (0..3).for_each(|_| changed.swap(random.usize(..seed.len()), random.usize(..seed.len())));
                target(&changed);
            }
        }
    }

    #[test]
    fn no_seed_and_nothing_near_one_panics() {
        feed("chat_update", super::chat_update);
        feed("checkpoint", super::checkpoint);
        feed("csv_import", super::csv_import);
        feed("expression", super::expression);
        feed("flow_file", super::flow_file);
        feed("webhook_body", super::webhook_body);
    }
}
