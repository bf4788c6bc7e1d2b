//! The example and the manual say what the code does.

use super::*;
use crate::flow::{ListenerId, Side};

const EXAMPLE: &str = include_str!("../../../../configs/mayday.toml");
const MANUAL: &str = include_str!("../../../../docs/configuration.md");

#[test]
fn the_example_loads_and_its_comments_show_the_defaults() {
    let config = parse(EXAMPLE);
    let pool = config.emergency.ecscf.iter();
    let pool: Vec<_> = pool
        .map(|peer| (peer.priority, peer.weight, hop(peer).listener.0))
        .collect();
    assert_eq!(pool, [(1, 1, 2)]);
    assert_eq!(config.listener(ListenerId(2)).side, Side::Core);
    assert_eq!(config.roaming[0].mcc, [505]);

    let uncommented = EXAMPLE.lines().map(|line| match line.strip_prefix("# ") {
        Some(setting) if setting.contains(" = ") => setting,
        _ => line,
    });
    assert_same(&parse(&uncommented.collect::<Vec<_>>().join("\n")), &config);
}

#[test]
fn the_manual_lists_every_key_with_its_true_default() {
    let defaults = parse(MINIMAL);
    for &(section, keys) in &schema::SECTIONS[1..] {
        let (_, page) = MANUAL
            .split_once(&format!("[{section}]`\n"))
            .or_else(|| MANUAL.split_once(&format!("[{section}]]`\n")))
            .unwrap();
        let page = page.split("\n#").next().unwrap();
        for key in keys
            .iter()
            .filter(|&&key| key != "reject" && key != "radio")
        {
            let row = page.split_once(&format!("\n| `{key}` | "));
            let (_, row) = row.unwrap_or_else(|| panic!("{section}.{key} is not in the manual"));
            let default = row.split(" |").next().unwrap();
            let is_literal = default.starts_with('`') && default != "`domain`";
            let setting = format!("{key} = {}", default.trim_matches('`'));
            match section {
                "emergency.ecscf" if is_literal => {
                    assert_same(
                        &parse(&MINIMAL.replace(" }", &format!(", {setting} }}"))),
                        &defaults,
                    );
                }
                "roaming" | "tls" => {}
                "pcrf" if is_literal => {
                    let with = |setting| set(section, &format!("peers = '127.0.0.1'\n{setting}"));
                    assert_same(&with(&*setting), &with(""));
                }
                "state" if is_literal => {
                    let with = |setting| set(section, &format!("url = 'redis://db'\n{setting}"));
                    assert_same(&with(&*setting), &with(""));
                }
                "admin" if is_literal => assert_same(&set(section, &setting), &set(section, "")),
                "ipsec" => assert_same(&set(section, &setting), &set(section, "")),
                _ if is_literal => assert_same(&set(section, &setting), &defaults),
                _ => {}
            }
        }
    }
}

#[test]
fn the_manuals_smallest_file_gives_the_manuals_error() {
    let block = |language| {
        MANUAL
            .split(language)
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap()
    };
    let text = block("```toml\n");
    parse(text);
    let error = Config::parse(&format!("{text}failover_afer = \"1s\""), "mayday.toml");
    assert_eq!(error.unwrap_err().to_string(), block("```text\n").trim());
}
