# shellcheck shell=bash
# What the scripts share: messages, root, packages and the build.
# Sourcing this file moves to the project's root.

SCRIPT=$(realpath "$0")
cd "$(dirname "${BASH_SOURCE[0]}")/../.." || exit 1

# Debian leaves the sbin folders out of a user's PATH, and sudo leaves out cargo's.
PATH=$PATH:/usr/local/sbin:/usr/sbin:/sbin:${CARGO_HOME:-$HOME/.cargo}/bin

# libdpdk-dev depends on every driver.
BUILD_PACKAGES=(build-essential pkg-config libclang-dev libdpdk-dev)

# Prints the comment at the top of the running script.
usage() {
    sed -n '2,/^[^#]/s/^# \?//p' "$SCRIPT"
}

step() {
    if [[ -t 1 ]]; then
        printf '\n\033[1m== %s\033[0m\n' "$*"
    else
        printf '\n== %s\n' "$*"
    fi
}

die() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

# Ends the script unless as_root will work. Any password is asked for now.
need_root() {
    ((EUID == 0)) && return
    command -v sudo >/dev/null || die "this needs root: install sudo, or run it as root"
    sudo true || die "this needs root, and sudo refused"
}

as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        sudo "$@"
    fi
}

# True if the package is installed, or one that provides it.
is_installed() {
    dpkg-query --show --showformat '${db:Status-Status} ${Package}, ${Provides},\n' |
        grep -E "^installed (.*, )?${1//+/\\+}[, ]" >/dev/null
}

# Installs those of the named Debian or Ubuntu packages that are missing.
install_packages() {
    if ! command -v apt-get >/dev/null; then
        echo "No apt-get here; assuming that the equivalents of these are installed: $*" >&2
        return
    fi
    local package missing=()
    for package; do
        is_installed "$package" || missing+=("$package")
    done
    ((${#missing[@]})) || return 0

    step "Installing ${missing[*]}"
    need_root
    as_root scripts/lib/apt-install "${missing[@]}" || die "could not install ${missing[*]}"
}

need_cargo() {
    command -v cargo >/dev/null && return
    [[ -z ${SUDO_USER-} ]] || die "root has no cargo: run this without sudo, and it asks when needed"
    die "cargo is missing: install Rust from https://rustup.rs"
}

install_linters() {
    need_cargo
    cargo fmt --version &>/dev/null && cargo clippy --version &>/dev/null && return
    command -v rustup >/dev/null || die "rustfmt or clippy is missing: install both"
    rustup component add rustfmt clippy
}

# Builds the release binary and sets HOPLINE to its path.
build_release() {
    need_cargo
    install_packages "${BUILD_PACKAGES[@]}"
    step "Building Hopline"
    cargo build --release --locked --target-dir target
    # shellcheck disable=SC2034 # for the caller
    HOPLINE=$PWD/target/release/hopline
}
