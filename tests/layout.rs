//! No files in `src/` import each other in a circle. A file's own tests are left out: they share fixtures.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// From the crate's root.
type Module = Vec<String>;

fn read_modules(folder: &Path, module: Module, all: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let mut inner = module.clone();
        let name = path.file_stem().unwrap().to_str().unwrap();
        inner.extend((!["mod", "lib"].contains(&name)).then(|| name.to_owned()));
        if path.is_dir() {
            read_modules(&path, inner, all);
        } else {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("\nmod tests {").next().unwrap().lines();
            all.insert(
                inner,
                code.filter(|line| !line.trim().starts_with("//")).collect::<Vec<_>>().join(" "),
            );
        }
    }
}

/// Every path such as `a::b`, with `a::{b, c}` spelled out.
fn paths_in(code: &str) -> Vec<Module> {
    let (mut paths, mut prefixes, mut path) = (Vec::new(), vec![Module::new()], Module::new());
    let mut rest = code;
    while let Some(first) = rest.chars().next() {
        let len = rest.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(rest.len());
        if len > 0 {
            path.push(rest[..len].to_owned());
            rest = &rest[len..];
        } else if let Some(after) = rest.strip_prefix("::{") {
            prefixes.push(path.clone());
            rest = after;
        } else if let Some(after) = rest.strip_prefix("::") {
            rest = after;
        } else {
            let prefix = prefixes.last().unwrap();
            paths.extend((path.len() > prefix.len().max(1)).then(|| path.clone()));
            if first == '}' && prefixes.len() > 1 {
                prefixes.pop();
            }
            path.clone_from(prefixes.last().unwrap());
            rest = &rest[first.len_utf8()..];
        }
    }
    paths
}

fn imports(module: &Module, all: &BTreeMap<Module, String>) -> BTreeSet<Module> {
    let children =
        all.keys().filter(|other| other.len() == module.len() + 1 && other.starts_with(module));
    let mut in_scope: BTreeMap<String, Module> =
        children.map(|child| (child[module.len()].clone(), child.clone())).collect();
    let mut found = BTreeSet::new();
    for path in paths_in(&all[module]) {
        let mut target = match &*path[0] {
            "crate" => Module::new(),
            "self" => module.clone(),
            "super" => module[..module.len() - 1].to_vec(),
            name if in_scope.contains_key(name) => in_scope[name].clone(),
            _ => continue,
        };
        for name in path[1..].iter().filter(|name| *name != "self") {
            if name == "super" { _ = target.pop() } else { target.push(name.clone()) }
        }
        if all.contains_key(&target) {
            in_scope.extend(target.last().map(|name| (name.clone(), target.clone())));
        }
        while !all.contains_key(&target) {
            target.pop();
        }
        found.extend((target != *module).then_some(target));
    }
    found
}

/// The modules that lie on a circle, or between two.
fn tangled(all: &BTreeMap<Module, String>) -> BTreeMap<Module, BTreeSet<Module>> {
    let mut graph: BTreeMap<_, _> =
        all.keys().map(|module| (module.clone(), imports(module, all))).collect();
    loop {
        let before = graph.clone();
        graph.retain(|module, imports| {
            imports.retain(|other| before.contains_key(other));
            !imports.is_empty() && before.values().any(|imports| imports.contains(module))
        });
        if graph == before {
            return graph;
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut all = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Module::new(), &mut all);
    assert_eq!(tangled(&all), BTreeMap::new());

    let page = all.get_mut(["vm", "page"].map(String::from).as_slice()).unwrap();
    page.push_str(" use crate::{paging::{self}}; fn f(_: paging::ticket::Ticket) {}");
    assert!(tangled(&all).len() > 2, "a circle goes unnoticed");
}
