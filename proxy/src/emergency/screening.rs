//! The cases in which an emergency request does not go straight to an E-CSCF (TS 24.229 5.2.10.3
//! to 5.2.10.5).

use mayday_sip::{Message, sdp_lines};

use super::{Service, is_access_of, visited_country};
use crate::config::Config;
use crate::metrics::Reason;
use crate::registration::Registration;
use crate::wire::request::sdp_of;
use crate::wire::route::RouteSet;

/// Fails with the reason for a 380.
pub(crate) fn screen(
    config: &Config,
    message: &Message,
    service: Service,
    registration: Option<&Registration>,
) -> Result<(), Reason> {
    let reject = &config.emergency.reject;
    let normal = registration.filter(|registration| !registration.sos);
    let is_outbound_roamer = |registration: &Registration| {
        registration.is_own_subscriber && visited_country(message, &config.node.mcc).is_some()
    };
    if !config.emergency.enabled {
        Err(Reason::EmergencyOff)
    } else if reject
        .services
        .iter()
        .any(|rejected| service.is_within(Service::configured(rejected)))
    {
        Err(Reason::ServiceRejected)
    } else if is_access_of(message, &reject.access_types) {
        Err(Reason::AccessRejected)
    } else if sdp_of(message).any(describes_circuit_switched) {
        Err(Reason::CircuitSwitched)
    } else if reject.outbound_roamers && normal.is_some_and(is_outbound_roamer) {
        Err(Reason::OutboundRoamer)
    } else if reject.normal_registration && normal.is_some() {
        Err(Reason::EmergencyRegistrationRequired)
    } else {
        Ok(())
    }
}

/// The caller's Service-Route, if policy sends the request that way (TS 24.229 5.2.10.3 and
/// 5.2.10.4, step 1A). A visitor's S-CSCF is abroad, and a strict router would take the URN's place.
pub(crate) fn route_through_scscf<'a>(
    config: &Config,
    message: &Message,
    registration: Option<&'a Registration>,
) -> Option<&'a RouteSet> {
    let registration = registration.filter(|_| config.emergency.through_scscf)?;
    let route = &*registration.service_route;
    let is_at_home =
        registration.is_own_subscriber && visited_country(message, &config.node.mcc).is_none();
    (is_at_home && !registration.deregistered && !route.values.is_empty() && !route.strict)
        .then_some(route)
}

/// RFC 7195 5.2.1, 5.2.2.
fn describes_circuit_switched(sdp: &[u8]) -> bool {
    let is_pstn = |value: &[u8], index: usize| {
        let mut fields = value
            .split(|&byte| byte == b' ')
            .filter(|field| !field.is_empty());
        fields
            .nth(index)
            .is_some_and(|field| field.eq_ignore_ascii_case(b"PSTN"))
    };
    sdp_lines(sdp).any(|(kind, value)| match kind {
        b'c' => is_pstn(value, 0),
        b'm' => is_pstn(value, 2),
        _ => false,
    })
}
