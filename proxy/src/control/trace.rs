//! Switching traces on and off. Where they go is the configuration's matter alone.

use serde_json::{Value, json};

use super::Control;
use crate::engine::Shared;
use crate::trace::{MAX_SELECTORS, Selector};

impl Control {
    pub(crate) fn start_trace(&self, selector: Selector) -> Result<(), String> {
        let shared = self.shared();
        if !shared.config.trace.has_output() {
            return Err(
                "a trace has nowhere to go; set trace.pcap or trace.hep, and reload".into(),
            );
        }
        shared.tracer.change(|selectors| {
            if !selectors.contains(&selector) {
                if selectors.len() >= MAX_SELECTORS {
                    return Err(format!(
                        "{MAX_SELECTORS} traces are on already; stop one first"
                    ));
                }
                selectors.push(selector);
                tracing::info!("the operator has started a trace");
            }
            Ok(())
        })
    }

    /// `None` stops them all.
    pub(crate) fn stop_trace(&self, selector: Option<Selector>) {
        self.shared().tracer.change(|selectors| match selector {
            Some(selector) => selectors.retain(|known| *known != selector),
            None => selectors.clear(),
        });
        tracing::info!("the operator has stopped a trace");
    }

    pub(crate) fn trace_status(&self) -> Value {
        let shared = self.shared();
        let (tracer, config) = (&shared.tracer, &shared.config.trace);
        let selection = tracer.selection();
        json!({
            "selectors": selection.selectors.iter().map(Selector::to_string).collect::<Vec<_>>(),
            "pcap": config.pcap.as_ref().map(|path| path.display().to_string()),
            "hep": config.hep,
            "traced": tracer.traced(),
            "dropped": tracer.dropped(),
            "error": tracer.error(),
        })
    }
}

/// Follows a change of `trace.select`. What the operator has started or stopped stays so.
pub(super) fn follow_reload(old: &Shared, new: &Shared) {
    let (before, after) = (&old.config.trace.select, &new.config.trace.select);
    new.tracer.change(|selectors| {
        let has_output = new.config.trace.has_output();
        selectors.retain(|it| has_output && (after.contains(it) || !before.contains(it)));
        for added in after.iter().filter(|it| !before.contains(it)) {
            if !selectors.contains(added) {
                selectors.push(added.clone());
            }
        }
    });
}
