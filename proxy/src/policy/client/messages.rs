//! The AAR and STR that we write, and the identities in an AAA (TS 29.214 5.6).

use mayday_diameter::{
    Avps, Header, Writer, af_requested_data, application, avp, command, encode, rx_request_type,
    service_info_status, specific_action, subscription_id_type, termination_cause,
    user_equipment_info_type,
};

use super::Local;
use super::peer::Peer;
use super::session::{Session, Task};
use crate::policy::EpsIdentities;

/// No identity of the EPS is longer.
const MAX_IDENTITY: usize = 32;

/// Texts from SIP that are longer are left out.
const MAX_TEXT: usize = 512;

/// With identifiers that differ, it is marked as a retransmission (RFC 6733 5.5.4).
pub(super) fn write_request(
    local: &Local,
    peer: &mut Peer,
    session: &Session,
    task: Task,
    [hop_by_hop, end_to_end]: [u32; 2],
) {
    let command = match task {
        Task::Authorise { .. } => command::AA,
        Task::Terminate { .. } => command::SESSION_TERMINATION,
    };
    let mut header = Header {
        end_to_end,
        ..Header::request(application::RX, command, hop_by_hop)
    };
    if end_to_end != hop_by_hop {
        header.flags |= Header::RETRANSMITTED;
    }
    let home = session.destination(task);
    let realm = (home.map(|home| &*home.realm))
        .or(local.config.destination_realm.as_deref().map(str::as_bytes))
        .unwrap_or(&peer.origin.realm);
    encode(&mut peer.output, header, |avps| {
        avps.bytes(avp::SESSION_ID, local.session_id(session));
        avps.unsigned(avp::AUTH_APPLICATION_ID, application::RX);
        local.node.write_origin(avps);
        avps.bytes(avp::DESTINATION_REALM, realm);
        if let Some(home) = home {
            avps.bytes(avp::DESTINATION_HOST, &home.host);
        }
        match task {
            Task::Authorise { is_final, .. } => {
                write_service(avps, session, home.is_none(), is_final)
            }
            Task::Terminate { .. } if session.is_released || local.stop_by.is_some() => {
                avps.unsigned(avp::TERMINATION_CAUSE, termination_cause::ADMINISTRATIVE);
            }
            Task::Terminate { .. } => {
                avps.unsigned(avp::TERMINATION_CAUSE, termination_cause::LOGOUT)
            }
        }
    });
}

fn write_service(avps: &mut Writer, session: &Session, is_initial: bool, is_final: bool) {
    let opening = &session.opening;
    let fits = |text: &&[u8]| (1..=MAX_TEXT).contains(&text.len());
    session.media.write(avps, opening.address);
    if !session.media.is_empty() {
        let status = if is_final {
            service_info_status::FINAL
        } else {
            service_info_status::PRELIMINARY
        };
        avps.unsigned(avp::SERVICE_INFO_STATUS, status);
    }
    if let Some(icid) = opening.icid.as_deref().filter(fits) {
        avps.bytes(avp::AF_CHARGING_IDENTIFIER, icid);
    }
    // They hold for the whole session, and only its first AAR may ask for them (5.3.13).
    if is_initial {
        for action in [
            specific_action::LOSS_OF_BEARER,
            specific_action::RECOVERY_OF_BEARER,
            specific_action::RELEASE_OF_BEARER,
            specific_action::FAILED_RESOURCES_ALLOCATION,
        ] {
            avps.unsigned(avp::SPECIFIC_ACTION, action);
        }
    }
    if let Some(Ok(user)) = opening.user.as_deref().filter(fits).map(str::from_utf8) {
        match user
            .strip_prefix("tel:+")
            .and_then(|number| number.split(';').next())
        {
            Some(number) => avps.subscription_id(
                subscription_id_type::E164,
                number.replace(['-', '.', '(', ')'], ""),
            ),
            None => avps.subscription_id(subscription_id_type::SIP_URI, user),
        }
    }
    avps.framed_address(opening.address);
    if let Some(service) = opening.service.as_deref() {
        avps.bytes(
            avp::SERVICE_URN,
            Some(service).filter(fits).unwrap_or(b"sos"),
        );
    }
    let request_type = if is_initial {
        rx_request_type::INITIAL
    } else {
        rx_request_type::UPDATE
    };
    avps.unsigned(avp::RX_REQUEST_TYPE, request_type);
    if opening.wants_identities {
        avps.unsigned(
            avp::AF_REQUESTED_DATA,
            af_requested_data::EPC_LEVEL_IDENTITIES,
        );
    }
}

pub(super) fn read_identities(avps: Avps) -> EpsIdentities {
    let groups = |kind| avps.all(kind).map(|avp| avp.group());
    let subscription = |wanted| {
        groups(avp::SUBSCRIPTION_ID)
            .find(|id| id.unsigned(avp::SUBSCRIPTION_ID_TYPE) == Some(wanted))?
            .bytes(avp::SUBSCRIPTION_ID_DATA)
    };
    let equipment = groups(avp::USER_EQUIPMENT_INFO)
        .filter(|info| {
            info.unsigned(avp::USER_EQUIPMENT_INFO_TYPE) == Some(user_equipment_info_type::IMEISV)
        })
        .find_map(|info| info.bytes(avp::USER_EQUIPMENT_INFO_VALUE))
        .or_else(|| {
            groups(avp::USER_EQUIPMENT_INFO_EXTENSION).find_map(|info| {
                (info.bytes(avp::USER_EQUIPMENT_INFO_IMEISV))
                    .or(info.bytes(avp::USER_EQUIPMENT_INFO_IMEI))
            })
        });
    let keep = |value: Option<&[u8]>| {
        value
            .filter(|value| value.len() <= MAX_IDENTITY)
            .unwrap_or_default()
            .into()
    };
    EpsIdentities {
        imsi: keep(subscription(subscription_id_type::IMSI)),
        msisdn: keep(subscription(subscription_id_type::E164)),
        equipment: keep(equipment),
    }
}
