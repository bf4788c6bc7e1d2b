//! Mobile country codes (ITU-T E.212).

/// Countries that have several codes: a subscriber is at home under any of them.
const SHARED: &[&[u16]] = &[
    &[234, 235],                          // United Kingdom
    &[310, 311, 312, 313, 314, 315, 316], // United States
    &[404, 405, 406],                     // India
    &[424, 430, 431],                     // United Arab Emirates
    &[440, 441],                          // Japan
    &[460, 461],                          // China
];

/// All codes of the countries that `domains` name (TS 23.003 13.2).
pub(super) fn codes_of(domains: &[String]) -> Vec<u16> {
    let mut codes = Vec::new();
    for code in domains.iter().filter_map(|domain| code_in(domain)) {
        codes.extend(codes_with(code));
    }
    codes.sort_unstable();
    codes.dedup();
    codes
}

/// All codes of the country that has `code`.
pub(super) fn codes_with(code: u16) -> Vec<u16> {
    let shared = SHARED.iter().find(|country| country.contains(&code));
    shared.map_or(vec![code], |country| country.to_vec())
}

/// Exactly three digits.
pub(super) fn code(digits: &str) -> Option<u16> {
    let well_formed = digits.len() == 3 && digits.bytes().all(|byte| byte.is_ascii_digit());
    digits.parse().ok().filter(|_| well_formed)
}

fn code_in(domain: &str) -> Option<u16> {
    let operator = domain.strip_suffix(".3gppnetwork.org")?;
    operator
        .split('.')
        .find_map(|label| code(label.strip_prefix("mcc")?))
}
