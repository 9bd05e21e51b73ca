//! With the `romio` feature: compiles the C shim against a configured MPICH, and binds it.

#[cfg(not(feature = "romio"))]
fn main() {
    println!("cargo::rerun-if-changed=build.rs");
}

#[cfg(feature = "romio")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    use std::env;
    use std::path::PathBuf;

    println!("cargo::rerun-if-changed=c-shim");
    println!("cargo::rerun-if-env-changed=SLACACHE_MPICH_TREE");
    let tree = env::var_os("SLACACHE_MPICH_TREE").map(PathBuf::from).ok_or(
        "the romio feature needs SLACACHE_MPICH_TREE, a configured MPICH; `make install` sets it",
    )?;

    let mut shim = cc::Build::new();
    for headers in
        ["src/include", "src/mpl/include", "src/mpi/romio/include", "src/mpi/romio/adio/include"]
    {
        // As system headers, so that warnings are about our own code alone.
        shim.flag("-isystem").flag(tree.join(headers));
    }
    shim.files(
        [
            "access",
            "comm",
            "datatypes",
            "errors",
            "file",
            "large_counts",
            "network",
            "operations",
            "requests",
            "view",
        ]
        .map(|name| format!("c-shim/{name}.c")),
    )
    .std("gnu11")
    .warnings(true)
    .extra_warnings(true)
    .try_compile("shim")?;

    bindgen::builder()
        .header("c-shim/shim.h")
        .allowlist_function("shim_.*")
        .allowlist_type("slacache_call")
        .allowlist_var("SHIM_.*")
        .rustified_enum("shim_.*")
        .formatter(bindgen::Formatter::None)
        .generate()?
        .write_to_file(PathBuf::from(env::var("OUT_DIR")?).join("shim.rs"))?;
    Ok(())
}
