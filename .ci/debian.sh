# shellcheck shell=bash
# What .ci/cross and .ci/pi share: their folder, and Debian's packages for any architecture.

work=$(realpath -m "${CROSS_DIR:-${XDG_CACHE_HOME:-$HOME/.cache}/dazibao-cross}")

install_packages() {
    if [ "$(dpkg-query -W -f='${db:Status-Status}\n' "$@" 2>&1 | sort -u)" != installed ]; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@"
    fi
}

# apt-get or apt-cache with package lists of its own, which cover the ARM architectures too.
private_apt() {
    "$1" -o Dir::State::lists="$work/apt/lists" -o Dir::Cache="$work/apt/cache" \
        -o APT::Sandbox::User="$(id -un)" -o APT::Architectures::=amd64 \
        -o APT::Architectures::=arm64 -o APT::Architectures::=armhf \
        -o APT::Architectures::=armel "${@:2}"
}

# Prints what package $1 depends on, of the names that start with $2.
dependency() {
    private_apt apt-cache depends "$1" | sed -n "s/^ *Depends: \($2.*\)/\1/p"
}

# Unless folder $1 exists, unpacks there the packages whose names the command that follows prints.
unpack() (
    [ ! -d "$1" ] || exit 0
    rm -rf "$work/apt" "$1.part"
    mkdir -p "$work"/apt/{lists/partial,cache/archives/partial,debs}
    cd "$work/apt/debs" || exit
    private_apt apt-get -qq update
    # shellcheck disable=SC2046 # It prints several names.
    private_apt apt-get -qq download $("${@:2}")
    for package in *.deb; do
        dpkg -x "$package" "$1.part"
    done
    rm -rf "$work/apt"
    mv "$1.part" "$1"
)
