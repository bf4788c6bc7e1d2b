//! What any worker may need to know of emergency dialogs. Reads take no lock.

use mayday_sip::Uri;
use papaya::HashMap;

use crate::flow::Endpoint;
use crate::security::{Key, Keys};

pub(crate) struct Directory {
    /// The handset behind each saved GRUU. An emergency dialog bypasses the S-CSCF, which would
    /// otherwise resolve it (TS 24.229 5.2.10.3 step 2).
    gruus: HashMap<Key, Endpoint, Keys>,
    /// How many emergency dialogs use each flow.
    flows: HashMap<Endpoint, u32, Keys>,
}

impl Directory {
    pub(crate) fn new(keys: &Keys) -> Self {
        Self {
            gruus: HashMap::with_hasher(keys.clone()),
            flows: HashMap::with_hasher(keys.clone()),
        }
    }

    pub(crate) fn gruus(&self) -> usize {
        self.gruus.len()
    }

    /// The handset that gave `uri` as its Contact in this call, if `uri` is a GRUU.
    pub(crate) fn resolve_gruu(&self, keys: &Keys, uri: &[u8], call_id: &[u8]) -> Option<Endpoint> {
        let key = gruu_key(keys, uri, call_id)?;
        self.gruus.pin().get(&key).copied()
    }

    pub(crate) fn has_emergency_dialog(&self, flow: Endpoint) -> bool {
        self.flows.pin().contains_key(&flow)
    }

    /// The first handset to name a GRUU in a call keeps it.
    pub(super) fn save_gruu(&self, key: Key, handset: Endpoint) -> bool {
        self.gruus.pin().try_insert(key, handset).is_ok()
    }

    pub(super) fn forget_gruu(&self, key: Key) {
        self.gruus.pin().remove(&key);
    }

    /// Only a connection or a security association can be ended under a call, so only those count.
    pub(super) fn count_flow(&self, flow: Endpoint, change: i32) {
        if flow.transport.is_reliable() || flow.is_protected() {
            let flows = self.flows.pin();
            match flows
                .get(&flow)
                .copied()
                .unwrap_or(0)
                .saturating_add_signed(change)
            {
                0 => flows.remove(&flow),
                count => flows.insert(flow, count),
            };
        }
    }
}

/// A GRUU is a SIP URI with `gr` (RFC 5627 3.1). The Call-ID keeps a handset from claiming another's.
pub(super) fn gruu_key(keys: &Keys, uri: &[u8], call_id: &[u8]) -> Option<Key> {
    let uri = Uri::parse(uri).ok()?.into_sip()?;
    let instance = keys.caseless_key(uri.params.get("gr")?.value);
    Some(keys.texts_key(instance, [uri.user, call_id]))
}
