//! The load tool from outside. It is one program, so that all its tests wait side by side.

mod checks;
mod run;

/// With small hash tables, since clearing the large ones is most of Kamailio's start-up.
fn kamailio_config() -> String {
    include_str!("../../kamailio.cfg").replace("size=20", "size=10")
}
