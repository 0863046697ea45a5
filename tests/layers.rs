//! The shape of the source: imports point down the layers that `src/lib.rs` lists, and form no cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

type Imports = BTreeMap<String, BTreeSet<String>>;

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The top-level modules, each with the number of its layer.
fn layers() -> BTreeMap<String, usize> {
    let lib = fs::read_to_string(source().join("lib.rs")).unwrap();
    let (mut layer, mut modules) = (0, BTreeMap::new());
    for line in lib.lines() {
        layer += usize::from(line.starts_with("// "));
        if let Some(name) = line.trim_start_matches("pub ").strip_prefix("mod ") {
            modules.insert(name.trim_end_matches(';').to_owned(), layer);
        }
    }
    modules
}

/// The files of a top-level module.
fn files(module: &str) -> Vec<PathBuf> {
    let folder = fs::read_dir(source().join(module)).into_iter().flatten();
    let paths = folder.map(|entry| entry.unwrap().path());
    paths
        .chain([source().join(module).with_extension("rs")])
        .filter(|path| path.is_file())
        .collect()
}

/// The first name after each `prefix` in the code of `file`, or all those in braces after it.
fn named_after(prefix: &str, file: &Path) -> BTreeSet<String> {
    let text = fs::read_to_string(file).unwrap();
    let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    let paths = code.flat_map(|line| line.split(prefix).skip(1));
    let is_separator = |c: char| !c.is_alphanumeric() && c != '_';
    let names = paths.flat_map(|path| {
        path.split(is_separator).take(if path.starts_with('{') { usize::MAX } else { 1 })
    });
    names.map(str::to_owned).collect()
}

fn imports() -> Imports {
    let of = |module: &String| {
        files(module).iter().flat_map(|file| named_after("crate::", file)).collect()
    };
    layers().keys().map(|module| (module.clone(), of(module))).collect()
}

/// Takes away modules that import nothing that is left. What remains is on a cycle or behind one.
fn tangle(mut left: Imports) -> Vec<String> {
    let is_leaf = |left: &Imports, name: &String| {
        left[name].iter().all(|used| used == name || !left.contains_key(used))
    };
    while let Some(leaf) = left.keys().find(|name| is_leaf(&left, name)).cloned() {
        left.remove(&leaf);
    }
    left.into_keys().collect()
}

#[test]
fn no_import_points_up_a_layer() {
    let (layers, imports) = (layers(), imports());
    assert!(imports["waitv"].contains("sleep") && layers["key"] < layers["bucket"]);
    for (module, used) in &imports {
        let above = used.iter().find(|used| layers.get(*used) > Some(&layers[module]));
        assert_eq!(above, None, "imported by {module}");
    }
}

#[test]
fn modules_form_no_cycle() {
    assert_eq!(tangle(imports()), [""; 0]);
    for module in layers().keys() {
        let stem = |file: &Path| file.file_stem().unwrap().to_str().unwrap().to_owned();
        let siblings =
            files(module).into_iter().map(|file| (stem(&file), named_after("super::", &file)));
        assert_eq!(tangle(siblings.collect()), [""; 0], "in {module}");
    }

    let mut knotted = imports();
    knotted.get_mut("key").unwrap().insert("bucket".into());
    assert!(tangle(knotted).contains(&"key".to_owned()));
}
