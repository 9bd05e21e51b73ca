# shellcheck shell=bash
# Shared by the build scripts: progress lines, and logs that show themselves on failure.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
logs=$root/target/logs

fail() {
    printf 'slacache: %s\n' "$*" >&2
    exit 1
}

# step NAME DESCRIPTION COMMAND...: runs COMMAND with its output in target/logs/NAME.log.
step() {
    local log=$logs/$1.log description=$2 start=$SECONDS status=0 ticker=
    shift 2
    mkdir -p "$logs"
    : >"$log"
    printf '%s ...' "$description" >&2
    if [ -t 2 ]; then
        while sleep 1 && kill -0 $$ 2>/dev/null; do
            printf '\r%s ... %d s, %d log lines\033[K' \
                "$description" $((SECONDS - start)) "$(wc -l <"$log")" >&2
        done &
        ticker=$!
    fi
    "$@" >"$log" 2>&1 </dev/null || status=$?
    if [ -n "$ticker" ]; then
        kill "$ticker" 2>/dev/null || true
        wait "$ticker" 2>/dev/null || true
        printf '\r%s ...\033[K' "$description" >&2
    fi
    if [ "$status" -ne 0 ]; then
        printf ' failed. The end of %s:\n\n' "$log" >&2
        tail -n 30 "$log" >&2
        exit "$status"
    fi
    printf ' %d s\n' $((SECONDS - start)) >&2
}

# The installation's absolute path. make leaves a leading ~ for us to expand.
prefix() {
    local given=${PREFIX:-$root/target/install}
    realpath -m -- "${given/#\~\//$HOME/}"
}
