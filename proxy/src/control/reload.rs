//! Putting a new configuration in force. Tables and sockets stay; each worker changes over between
//! two batches, so no message sees a mixture.

use std::sync::Arc;

use super::Control;
use crate::config::Config;

impl Control {
    /// Reads the file anew, and logs the outcome. An error leaves the old configuration in force.
    pub(crate) fn reload(&self) -> Result<(), String> {
        let result = self.try_reload();
        let reloads = &self.shared().reloads;
        match &result {
            Ok(()) => tracing::info!("reloaded the configuration"),
            Err(error) => {
                tracing::error!("reload failed, so the old configuration stays in force: {error}")
            }
        }
        reloads.note(result.is_ok());
        result
    }

    fn try_reload(&self) -> Result<(), String> {
        let resolver = self.resolver.lock();
        let old = self.shared();
        let path = (old.config.path.as_deref()).ok_or("it was not read from a file")?;
        let config = Config::load(path).map_err(|error| error.to_string())?;
        let fixed = old.config.keys_needing_restart(&config);
        if !fixed.is_empty() {
            let keys = fixed.join(", ");
            return Err(format!(
                "{}: a change of {keys} needs a restart",
                path.display()
            ));
        }
        let new = old.reconfigured(config);
        resolver.watch_pools(&new, Some(&old));
        for (key, before, after) in [
            ("core.registrars", &old.registrars, &new.registrars),
            ("emergency.ecscf", &old.ecscfs, &new.ecscfs),
        ] {
            let is_wanted = after.queries().next().is_some() && !before.pool().members.is_empty();
            if is_wanted && after.pool().members.is_empty() {
                return Err(format!("{}: no name in {key} resolves", path.display()));
            }
        }
        self.crew.reconfigure(Arc::clone(&new));
        super::trace::follow_reload(&old, &new);
        crate::log::configure(&new.config.log);
        // The errand makes each worker take it.
        for worker in self.stalled_workers() {
            tracing::warn!(
                "worker {} is late in taking the new configuration",
                worker.0
            );
        }
        Ok(())
    }
}
