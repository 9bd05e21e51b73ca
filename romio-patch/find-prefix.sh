# shellcheck shell=sh
prefix=$(dirname "$(dirname "$(readlink -f "$0")")")
case $prefix in
*[!A-Za-z0-9_./+@=~-]*)
    echo "$0: move the installation to a path of letters, digits and _./+@=~-" >&2
    exit 1
    ;;
esac
