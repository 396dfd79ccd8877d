# The set-up that demo, test and bench share. They source this file, then call `set_up`.
#
#   PYTHON=python3.12   the interpreter to make .venv with
#   USE_VENV=DIR        an environment to use as it is, in place of .venv

set -euo pipefail

root=$(cd "$(dirname "$(readlink -f "${BASH_SOURCE[0]}")")/.." && pwd)
venv=${USE_VENV:-$root/.venv}
export PATH=$PATH:/usr/sbin:/sbin

# Each is COMMAND:PACKAGE. A package is installed only if its command is missing.
lab_tools=(mnexec:mininet ovs-vswitchd:openvswitch-switch ip:iproute2 ifconfig:net-tools nft:nftables
    ethtool:ethtool curl:curl ping:iputils-ping)

say() { printf '\n== %s\n' "$*" >&2; }

fail() {
    printf 'error: %s\n' "$*" >&2
    exit 1
}

has() { command -v "$1" >/dev/null; }

as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        has sudo || fail "this step needs root, and there is no sudo: $*"
        local proxies=http_proxy,https_proxy,no_proxy
        sudo --preserve-env="$proxies" env PATH="$PATH" PYTHONDONTWRITEBYTECODE=1 "$@"
    fi
}

# For a command that writes to results/, which should stay the user's.
as_root_with_results() {
    local status=0
    mkdir -p "$root/results"
    as_root "$@" || status=$?
    ((EUID == 0)) || as_root chown -R "$(id -u):$(id -g)" "$root/results"
    return "$status"
}

install_packages() {
    has apt-get || fail "there is no apt-get here. Install these yourself, then run this again: $*"
    say "Installing system packages, as root: $*"
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 -o Dpkg::Use-Pty=0)
    # One broken source fails the update, though the others may hold all that is needed.
    as_root "${apt[@]}" update >&2 || true
    as_root "${apt[@]}" install --yes --no-install-recommends "$@" >/dev/null || fail "apt-get could not install $*"
}

find_python() {
    local name
    for name in ${PYTHON:-python3 python3.13 python3.12 python3.11}; do
        if "$name" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$name"
            return
        fi
    done
    return 1
}

install_missing_packages() {
    local tool missing=()
    for tool in "$@"; do
        has "${tool%%:*}" || missing+=("${tool#*:}")
    done
    if [[ ! ${USE_VENV:-} ]] && ! venv_works && ! find_python >/dev/null; then
        [[ ! ${PYTHON:-} ]] || fail "PYTHON=$PYTHON is not Python 3.11 or later with its venv module"
        # Ubuntu 22.04 has Python 3.11, but not as its python3.
        if grep -qs '^VERSION_CODENAME=jammy' /etc/os-release; then
            missing+=(python3.11-venv)
        else
            missing+=(python3-venv)
        fi
    fi
    ((${#missing[@]} == 0)) || install_packages "${missing[@]}"
}

# Not so once the checkout has moved, or its Python has gone.
venv_works() {
    [[ ! -e $venv/made-in || $(<"$venv/made-in") == "$root" ]] &&
        "$venv/bin/python" -c 'import pip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
}

install_python_packages() {
    local extras=$1 python pins
    if ! venv_works; then
        [[ ! -e $venv || -e $venv/made-in ]] ||
            fail "$venv lacks pip or Python 3.11, and these scripts did not make it. Move it away, and run this again"
        python=$(find_python) || fail "Forestcast needs Python 3.11 or later. Install one, and name it in PYTHON"
        say "Making $venv with $("$python" --version)"
        rm -rf "$venv"
        mkdir "$venv"
        echo "$root" >"$venv/made-in"
        "$python" -m venv "$venv"
    fi
    pins=$(cat "$root"/{pyproject.toml,constraints.txt,build-constraints.txt} | cksum)
    grep -qs "^$pins $extras" "$venv/installed" && return
    say "Installing Forestcast with its extras $extras in $venv"
    local pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
    "${pip[@]}" 'pip>=25.3' >&2 # The first to have --build-constraint, without which Ryu does not build.
    # pip would split a path with a space in it when it hands the constraints on to a build.
    (cd "$root" && "${pip[@]}" --constraint constraints.txt --build-constraint build-constraints.txt \
        --editable ".[$extras]" >&2)
    # Otherwise the lab would make the cache folders, as root, and the user could not remove the checkout.
    "$venv/bin/python" -m compileall -q "$root/controller/forestcast" >&2
    echo "$pins $extras" >"$venv/installed"
}

# set_up EXTRAS [COMMAND:PACKAGE...]. A longer list of extras that begins the same way serves for a shorter one.
set_up() {
    [[ $(uname) == Linux ]] || fail "the lab needs Linux. To plan offline here, run: pip install ."
    install_missing_packages "${lab_tools[@]}" "${@:2}"
    [[ ${USE_VENV:-} ]] || install_python_packages "$1"
    [[ -x $venv/bin/forestcast ]] || fail "Forestcast is not installed in $venv"
    export PATH=$venv/bin:$PATH
}
