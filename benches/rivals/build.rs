//! Compiles the C side of Sofia-SIP's entry.

fn main() {
    println!("cargo::rerun-if-changed=src/parsers/sofia.c");
    let find = |link| {
        let found = pkg_config::Config::new()
            .cargo_metadata(link)
            .probe("sofia-sip-ua");
        found.expect("libsofia-sip-ua-dev is installed")
    };
    cc::Build::new()
        .file("src/parsers/sofia.c")
        .includes(find(false).include_paths)
        .compile("shim");
    // The library must follow the shim on the linker's command line.
    find(true);
}
