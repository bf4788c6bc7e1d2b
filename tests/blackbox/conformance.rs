//! docs/conformance.md cites tests, which must exist.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

/// Adds `file::test` and `file::*` for each test under `folder`.
fn collect_tests(folder: &Path, names: &mut BTreeSet<String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            collect_tests(&path, names);
        } else if path.extension().is_some_and(|it| it == "rs") {
            let module = if path.ends_with("mod.rs") {
                folder
            } else {
                &path
            };
            let module = module.file_stem().unwrap().display();
            for test in fs::read_to_string(&path)
                .unwrap()
                .split("#[test]\n")
                .skip(1)
            {
                let name = test.split_once("fn ").unwrap().1.split('(').next().unwrap();
                names.extend([format!("{module}::{name}"), format!("{module}::*")]);
            }
        }
    }
}

#[test]
fn every_test_that_is_cited_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let mut tests = BTreeSet::new();
    for folder in ["tests/blackbox", "proxy/tests", "parser/tests", "tools"] {
        collect_tests(&root.join(folder), &mut tests);
    }
    let page = fs::read_to_string(root.join("docs/conformance.md")).unwrap();
    let rows = page.lines().filter(|line| line.starts_with('|'));
    let quoted = rows.flat_map(|row| row.split('`').skip(1).step_by(2));
    let (found, missing): (Vec<_>, Vec<_>) = quoted
        .filter(|text| text.contains("::"))
        .partition(|name| tests.contains(*name));
    assert!(missing.is_empty() && !found.is_empty(), "{missing:?}");
}
