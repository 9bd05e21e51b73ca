//! The direction of imports: a module uses only those below it, so there is no circle.

use std::path::{Path, PathBuf};

/// From the top down. The design page describes the same order.
const LIBRARY: &str = "ffi mpi plan file service pattern cache twophase cluster stage route store \
    comm shm stats settings request helper span backlog bitmap load limits mounts clock logging \
    allocator signals text units extent error";
const STORE: &str = "flash placed";

fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

/// The names that follow `prefix` in `text`, alone or in braces.
fn names_after<'a>(text: &'a str, prefix: &'a str) -> impl Iterator<Item = &'a str> {
    let first_word = |text: &'a str| {
        text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
    };
    text.split(prefix).skip(1).flat_map(move |rest| match rest.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').map(first_word).collect(),
        None => vec![first_word(rest)],
    })
}

fn upward_imports(directory: &str, prefix: &str, order: &str) -> Vec<String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(directory);
    let (order, mut found) = (Vec::from_iter(order.split_whitespace()), Vec::new());
    for (level, module) in order.iter().enumerate() {
        for source in sources(&root.join(module)) {
            let text = std::fs::read_to_string(&source).unwrap();
            let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            let code = code.collect::<Vec<_>>().join("\n");
            let upward = names_after(&code, prefix).filter(|name| order[..level].contains(name));
            found.extend(upward.map(|name| format!("{} uses {name}", source.display())));
        }
    }
    found
}

#[test]
fn no_module_uses_one_above_it() {
    assert_eq!(upward_imports("src", "crate::", LIBRARY), [""; 0]);
    assert_eq!(upward_imports("src/store", "crate::store::", STORE), [""; 0]);
}

#[test]
fn an_import_against_the_order_is_found() {
    assert!(!upward_imports("src", "crate::", "store stage").is_empty());
}

#[test]
fn every_module_has_its_place_in_the_order() {
    let declarations = include_str!("../src/lib.rs")
        .lines()
        .filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';'));
    let (mut declared, mut ordered) =
        (Vec::from_iter(declarations), Vec::from_iter(LIBRARY.split_whitespace()));
    declared.sort();
    ordered.sort();
    assert_eq!(declared, ordered);
}
