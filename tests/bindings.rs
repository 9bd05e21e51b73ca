//! `src/ffi/shim.rs` against the C header. It is kept in the repository, so that a user's build
//! needs no libclang.

use std::path::Path;

#[test]
fn rust_bindings_are_those_of_the_c_header() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let generated = bindgen::builder()
        .header(root.join("c-shim/shim.h").to_str().unwrap())
        .allowlist_function("shim_.*")
        .allowlist_type("slacache_call")
        .allowlist_var("SHIM_.*")
        .rustified_enum("shim_.*")
        .layout_tests(false)
        .merge_extern_blocks(true)
        .use_core()
        .rustfmt_configuration_file(Some(root.join("rustfmt.toml")))
        .disable_header_comment()
        .raw_line("//! Generated from `c-shim/shim.h` by `tests/bindings.rs`.")
        .generate()
        .unwrap()
        .to_string();
    // Versions of rustfmt differ in their line breaks.
    let tokens = |text: &str| text.replace(|c: char| c.is_whitespace() || c == ',', "");
    if tokens(&generated) != tokens(&std::fs::read_to_string(root.join("src/ffi/shim.rs")).unwrap())
    {
        let fresh = Path::new(env!("CARGO_TARGET_TMPDIR")).join("shim.rs");
        std::fs::write(&fresh, generated).unwrap();
        panic!("the header has changed: copy {} to src/ffi", fresh.display());
    }
}
