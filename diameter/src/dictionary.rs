//! The numbers of RFC 6733, RFC 7155, RFC 8506 and TS 29.214 that are in use here.

/// The vendor 3GPP.
pub const TGPP: u32 = 10415;

/// Names an AVP, and gives the flags that it is sent with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kind {
    pub code: u32,
    /// 0 for the IETF, whose AVPs have no V flag.
    pub vendor: u32,
    pub is_mandatory: bool,
}

pub mod avp {
    use super::{Kind, TGPP};

    const fn mandatory(vendor: u32, code: u32) -> Kind {
        Kind {
            code,
            vendor,
            is_mandatory: true,
        }
    }

    const fn optional(vendor: u32, code: u32) -> Kind {
        Kind {
            code,
            vendor,
            is_mandatory: false,
        }
    }

    pub const FRAMED_IP_ADDRESS: Kind = mandatory(0, 8);
    pub const FRAMED_IPV6_PREFIX: Kind = mandatory(0, 97);
    pub const HOST_IP_ADDRESS: Kind = mandatory(0, 257);
    pub const AUTH_APPLICATION_ID: Kind = mandatory(0, 258);
    pub const ACCT_APPLICATION_ID: Kind = mandatory(0, 259);
    pub const VENDOR_SPECIFIC_APPLICATION_ID: Kind = mandatory(0, 260);
    pub const SESSION_ID: Kind = mandatory(0, 263);
    pub const ORIGIN_HOST: Kind = mandatory(0, 264);
    pub const SUPPORTED_VENDOR_ID: Kind = mandatory(0, 265);
    pub const VENDOR_ID: Kind = mandatory(0, 266);
    pub const RESULT_CODE: Kind = mandatory(0, 268);
    pub const PRODUCT_NAME: Kind = optional(0, 269);
    pub const DISCONNECT_CAUSE: Kind = mandatory(0, 273);
    pub const ORIGIN_STATE_ID: Kind = mandatory(0, 278);
    pub const DESTINATION_REALM: Kind = mandatory(0, 283);
    pub const PROXY_INFO: Kind = mandatory(0, 284);
    pub const DESTINATION_HOST: Kind = mandatory(0, 293);
    pub const TERMINATION_CAUSE: Kind = mandatory(0, 295);
    pub const ORIGIN_REALM: Kind = mandatory(0, 296);
    pub const EXPERIMENTAL_RESULT: Kind = mandatory(0, 297);
    pub const EXPERIMENTAL_RESULT_CODE: Kind = mandatory(0, 298);
    pub const SUBSCRIPTION_ID: Kind = mandatory(0, 443);
    pub const SUBSCRIPTION_ID_DATA: Kind = mandatory(0, 444);
    pub const SUBSCRIPTION_ID_TYPE: Kind = mandatory(0, 450);
    pub const USER_EQUIPMENT_INFO: Kind = optional(0, 458);
    pub const USER_EQUIPMENT_INFO_TYPE: Kind = optional(0, 459);
    pub const USER_EQUIPMENT_INFO_VALUE: Kind = optional(0, 460);
    pub const USER_EQUIPMENT_INFO_EXTENSION: Kind = optional(0, 653);
    pub const USER_EQUIPMENT_INFO_IMEISV: Kind = optional(0, 654);
    pub const USER_EQUIPMENT_INFO_IMEI: Kind = optional(0, 658);

    pub const ABORT_CAUSE: Kind = mandatory(TGPP, 500);
    pub const AF_CHARGING_IDENTIFIER: Kind = mandatory(TGPP, 505);
    pub const FLOW_DESCRIPTION: Kind = mandatory(TGPP, 507);
    pub const FLOW_NUMBER: Kind = mandatory(TGPP, 509);
    pub const FLOWS: Kind = mandatory(TGPP, 510);
    pub const FLOW_STATUS: Kind = mandatory(TGPP, 511);
    pub const FLOW_USAGE: Kind = mandatory(TGPP, 512);
    pub const SPECIFIC_ACTION: Kind = mandatory(TGPP, 513);
    pub const MAX_REQUESTED_BANDWIDTH_DL: Kind = mandatory(TGPP, 515);
    pub const MAX_REQUESTED_BANDWIDTH_UL: Kind = mandatory(TGPP, 516);
    pub const MEDIA_COMPONENT_DESCRIPTION: Kind = mandatory(TGPP, 517);
    pub const MEDIA_COMPONENT_NUMBER: Kind = mandatory(TGPP, 518);
    pub const MEDIA_SUB_COMPONENT: Kind = mandatory(TGPP, 519);
    pub const MEDIA_TYPE: Kind = mandatory(TGPP, 520);
    pub const RR_BANDWIDTH: Kind = mandatory(TGPP, 521);
    pub const RS_BANDWIDTH: Kind = mandatory(TGPP, 522);
    pub const CODEC_DATA: Kind = mandatory(TGPP, 524);
    pub const SERVICE_URN: Kind = mandatory(TGPP, 525);
    pub const SERVICE_INFO_STATUS: Kind = mandatory(TGPP, 527);
    pub const RX_REQUEST_TYPE: Kind = optional(TGPP, 533);
    pub const AF_REQUESTED_DATA: Kind = optional(TGPP, 551);
}

pub mod application {
    pub const BASE: u32 = 0;
    pub const RX: u32 = 16_777_236;
    pub const RELAY: u32 = u32::MAX;
}

pub mod command {
    pub const CAPABILITIES_EXCHANGE: u32 = 257;
    pub const RE_AUTH: u32 = 258;
    pub const AA: u32 = 265;
    pub const ABORT_SESSION: u32 = 274;
    pub const SESSION_TERMINATION: u32 = 275;
    pub const DEVICE_WATCHDOG: u32 = 280;
    pub const DISCONNECT_PEER: u32 = 282;
}

pub mod result {
    pub const SUCCESS: u32 = 2001;
    pub const COMMAND_UNSUPPORTED: u32 = 3001;
    pub const UNABLE_TO_DELIVER: u32 = 3002;
    pub const APPLICATION_UNSUPPORTED: u32 = 3007;
    pub const UNKNOWN_SESSION_ID: u32 = 5002;
    pub const NO_COMMON_APPLICATION: u32 = 5010;
    pub const REQUESTED_SERVICE_NOT_AUTHORIZED: u32 = 5063;
    pub const IP_CAN_SESSION_NOT_AVAILABLE: u32 = 5065;

    /// The permanent failures of TS 29.214 5.5.
    pub(crate) const OF_RX: std::ops::RangeInclusive<u32> = 5061..=5068;

    pub fn is_success(code: u32) -> bool {
        code / 1000 == 2
    }

    /// Whether it is about one hop, so that another peer may do better (RFC 6733 7.1.3).
    pub fn is_protocol_error(code: u32) -> bool {
        code / 1000 == 3
    }
}

pub mod disconnect_cause {
    pub const REBOOTING: u32 = 0;
}

pub mod termination_cause {
    pub const LOGOUT: u32 = 1;
    pub const ADMINISTRATIVE: u32 = 4;
}

pub mod subscription_id_type {
    pub const E164: u32 = 0;
    pub const IMSI: u32 = 1;
    pub const SIP_URI: u32 = 2;
}

pub mod user_equipment_info_type {
    pub const IMEISV: u32 = 0;
}

pub mod abort_cause {
    pub const BEARER_RELEASED: u32 = 0;
}

pub mod flow_status {
    pub const ENABLED_UPLINK: u32 = 0;
    pub const ENABLED_DOWNLINK: u32 = 1;
    pub const ENABLED: u32 = 2;
    pub const DISABLED: u32 = 3;
    pub const REMOVED: u32 = 4;
}

pub mod flow_usage {
    pub const RTCP: u32 = 1;
}

pub mod specific_action {
    pub const LOSS_OF_BEARER: u32 = 2;
    pub const RECOVERY_OF_BEARER: u32 = 3;
    pub const RELEASE_OF_BEARER: u32 = 4;
    pub const FAILED_RESOURCES_ALLOCATION: u32 = 9;
}

pub mod media_type {
    pub const AUDIO: u32 = 0;
    pub const VIDEO: u32 = 1;
    pub const DATA: u32 = 2;
    pub const APPLICATION: u32 = 3;
    pub const CONTROL: u32 = 4;
    pub const TEXT: u32 = 5;
    pub const MESSAGE: u32 = 6;
    pub const OTHER: u32 = u32::MAX;
}

pub mod service_info_status {
    pub const FINAL: u32 = 0;
    pub const PRELIMINARY: u32 = 1;
}

pub mod rx_request_type {
    pub const INITIAL: u32 = 0;
    pub const UPDATE: u32 = 1;
}

pub mod af_requested_data {
    pub const EPC_LEVEL_IDENTITIES: u32 = 1;
}
