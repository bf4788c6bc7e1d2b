//! The section `[af_xdp]`.

use super::Backend;
use super::reader::{Result, Section};

/// `IFNAMSIZ`, less the zero at the end.
const LONGEST_NAME: usize = 15;

/// The interfaces. With another back end they are checked and not used, so that one key switches.
pub(super) fn read(root: &Section<'_>, backend: Backend) -> Result<Vec<String>> {
    let (section, mut names) = (root.section("af_xdp")?, Vec::new());
    let is_used = backend == Backend::AfXdp;
    if is_used || section.get("interfaces").is_some() {
        let listed = section.require("interfaces", "[\"eth0\"]")?;
        for item in listed.non_empty()?.items() {
            let name = item.text(interface)?;
            if names.contains(&name) {
                return Err(item.fault(format!("`{name}` is listed twice")));
            }
            names.push(name);
        }
    }
    Ok(if is_used { names } else { Vec::new() })
}

/// The name is also a label of metrics.
fn interface(name: &str) -> std::result::Result<String, String> {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && !b"/:,\"\\".contains(&byte);
    match (1..=LONGEST_NAME).contains(&name.len()) && name.bytes().all(is_allowed) {
        true => Ok(name.to_owned()),
        false => Err(format!(
            "`{name}` is not the name of an interface; `ip link` lists them"
        )),
    }
}
