# shellcheck shell=bash
# Shared by the installations of the two front ends: the core, the tool and the manual.
# shellcheck source=ci/steps.sh
. "$(dirname "${BASH_SOURCE[0]}")/steps.sh"

prefix=$(prefix)
unset MAKEFLAGS MFLAGS MAKELEVEL PREFIX DESTDIR
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target}
# shellcheck disable=SC2034 # the scripts that source this use it
archive=$CARGO_TARGET_DIR/release/libslacache.a
# shellcheck disable=SC2034 # likewise
shim_flags=(-std=gnu11 -O2 -g1 -fPIC -I"$root/c-shim" -I"$root/c-shim/mpi")

make_prefix() {
    mkdir -p "$prefix" 2>/dev/null || true
    [ -w "$prefix" ] || fail "PREFIX=$prefix cannot be written; choose another directory"
}

# Replaces by rename, so that a running job keeps the file that it has mapped.
place() {
    mkdir -p "${2%/*}" && cp "$1" "$2.new" && mv -f "$2.new" "$2"
}

# Neither depends on the MPI.
build_core_and_tool() {
    # LMDB is compiled in, even where the system has a copy.
    export LIBLMDB_NO_PKG_CONFIG=1
    step core "Building the core" \
        cargo rustc --locked --release --lib --crate-type staticlib --no-default-features --features ffi
    step tool "Building the slacache tool" cargo build --locked --release --bin slacache
}

install_tool() {
    local tool=$prefix/bin/slacache script
    place "$CARGO_TARGET_DIR/release/slacache" "$tool" || return
    for script in bash:bash-completion/completions/slacache zsh:zsh/site-functions/_slacache \
        fish:fish/vendor_completions.d/slacache.fish; do
        "$tool" completions "${script%%:*}" |
            install -Dm644 /dev/stdin "$prefix/share/${script#*:}" || return
    done
    "$tool" manual "$prefix/share/man/man1" &&
        install -Dm755 -t "$prefix/share/slacache" contrib/slurm-epilog &&
        install -Dm644 -t "$prefix/share/doc/slacache" README.md &&
        cp -r docs "$prefix/share/doc/slacache"
}
