//! The source keeps to the layout that `docs/architecture.md` states. A file's own tests are left out: they
//! share fixtures.

mod common;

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

/// Each module's code. `None` if this user cannot read it.
fn source() -> Option<BTreeMap<Module, String>> {
    let (folder, mut all) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), BTreeMap::new());
    if folder.read_dir().is_err() {
        common::needs_root("this user cannot read the source");
        return None;
    }
    read_modules(&folder, Module::new(), &mut all);
    Some(all)
}

fn module(path: &str) -> Module {
    path.split('/').map(String::from).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let Some(mut all) = source() else { return };
    assert_eq!(tangled(&all), BTreeMap::new());

    let page = all.get_mut(&module("vm/page")).unwrap();
    page.push_str(" use crate::{paging::{self}}; fn f(_: paging::ticket::Ticket) {}");
    assert!(tangled(&all).len() > 2, "a circle goes unnoticed");
}

/// The names in the first column of the manual's table of modules, from the top down.
fn documented_order() -> Vec<&'static str> {
    let (_, rest) = include_str!("../docs/architecture.md").split_once("| In `src/` |").unwrap();
    let rows = rest.lines().skip(2).map_while(|line| line.strip_prefix('|')?.split('|').next());
    let names = rows.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    names.map(|name| name.trim_end_matches('/')).collect()
}

/// The imports for which `is_wrong` holds, by the names of both modules.
fn wrong_imports(
    all: &BTreeMap<Module, String>,
    is_wrong: impl Fn(&Module, &Module) -> bool,
) -> Vec<String> {
    let pairs =
        all.keys().flat_map(|from| imports(from, all).into_iter().map(move |to| (from, to)));
    let wrong = pairs.filter(|(from, to)| !from.is_empty() && !to.is_empty() && is_wrong(from, to));
    wrong.map(|(from, to)| format!("{} imports {}", from.join("/"), to.join("/"))).collect()
}

#[test]
fn a_module_imports_only_from_those_after_it_in_the_manual() {
    let (Some(mut all), order) = (source(), documented_order()) else { return };
    let present: BTreeSet<&str> =
        all.keys().filter_map(|module| Some(&**module.first()?)).collect();
    assert_eq!(present, order.iter().copied().collect());
    let rank = |module: &Module| order.iter().position(|name| *name == module[0]);
    let goes_up = |from: &Module, to: &Module| rank(to) < rank(from);
    assert_eq!(wrong_imports(&all, goes_up), [""; 0]);

    all.get_mut(&module("store/swap")).unwrap().push_str(" use crate::tenancy::kick::KICK;");
    assert_eq!(wrong_imports(&all, goes_up), ["store/swap imports tenancy/kick"]);
}

#[test]
fn the_gates_folders_keep_their_order_too() {
    let Some(all) = source() else { return };
    let is_in = |path: &Module, folder: &str| path.starts_with(&module(folder));
    let goes_up = |from: &Module, to: &Module| {
        let leaves_arch = is_in(from, "gate/arch") && is_in(to, "gate") && !is_in(to, "gate/arch");
        let may_call = is_in(from, "gate/calls") || is_in(from, "gate/start");
        leaves_arch || (is_in(to, "gate/calls") && !may_call)
    };
    assert_eq!(wrong_imports(&all, goes_up), [""; 0]);
}

#[test]
fn in_the_gate_only_arch_knows_a_register_a_calls_number_or_the_page_size() {
    let Some(all) = source() else { return };
    let is_specific = |word: &str| {
        ["REG_", "SYS_", "AUDIT_ARCH_"].iter().any(|prefix| word.starts_with(prefix))
            || ["asm", "global_asm", "rax", "rip", "rsp", "4096", "x86_64"].contains(&word)
    };
    let portable =
        all.iter().filter(|(path, _)| path.len() > 1 && path[0] == "gate" && path[1] != "arch");
    for (path, code) in portable {
        let mut words = code.split(|c: char| !c.is_alphanumeric() && c != '_');
        assert_eq!(words.find(|word| is_specific(word)), None, "in {}", path.join("/"));
    }
}
