# shellcheck shell=bash
# The Debian 12 packages that Hither needs, and how they get installed. Sourced by the other scripts.

# Prints the packages for one purpose. Of build, package, test and lint, each takes in the one before. The rest
# are the install trials', the fuzzer's, the benchmarks', and their peers'.
packages_for() {
  case $1 in
    build)
      echo g++ cmake ninja-build ccache pkg-config mold fuse3 libfuse3-dev libasio-dev libssl-dev \
        libxxhash-dev libprotobuf-dev protobuf-compiler libsqlite3-dev liblz4-dev libzstd-dev \
        libsnappy-dev libcli11-dev libspdlog-dev libfmt-dev nlohmann-json3-dev libabsl-dev \
        libtomlplusplus-dev libjemalloc-dev libpq-dev libcurl4-openssl-dev libpugixml-dev libargon2-dev \
        libngtcp2-dev libngtcp2-crypto-gnutls-dev libgnutls28-dev
      # It holds BLAKE3's official C code. It brings small source packages with it, and no Rust compiler.
      echo librust-blake3-dev
      ;;
    package)
      packages_for build
      echo debhelper dpkg-dev
      ;;
    test)
      packages_for package
      echo zsh man-db groff-base systemd lintian xz-utils
      echo libgtest-dev libgmock-dev git sqlite3 rsync acl attr iproute2 e2fsprogs mount make python3-venv nodejs strace
      packages_for engines
      ;;
    lint)
      packages_for test
      echo clang-tidy-19 clang-tools-19 clang-format-19 shellcheck jq flake8 mypy
      ;;
    fuzz)
      packages_for test
      echo clang-19 libclang-rt-19-dev
      ;;
    engines) echo postgresql radosgw ceph-mon ceph-osd curl ;;
    trial) echo debootstrap git iproute2 ;;
    python) echo python3 ;;
    bench)
      packages_for build
      echo iproute2 git sqlite3 rsync python3-venv nodejs node-lodash
      ;;
    sshfs) echo sshfs openssh-server ;;
    rclone) echo rclone openssh-server curl ;;
    moosefs) echo moosefs-master moosefs-chunkserver moosefs-client ;;
    cephfs) echo ceph-mon ceph-osd ceph-mds ceph-fuse ;;
  esac
}

as_root() {
  if ((EUID == 0)); then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    echo "This needs root and there is no sudo; as root, run: $*" >&2
    return 1
  fi
}

# Installs what is missing for some purposes. When nothing is, does nothing and needs no root.
install_packages() {
  local wanted installed purpose package missing=()
  read -ra wanted <<<"$(for purpose in "$@"; do packages_for "$purpose"; done | tr -s ' ' '\n' | sort -u | xargs)"
  if ! command -v apt-get >/dev/null; then
    echo "There is no apt here, so going on as if the equivalents of these were installed: ${wanted[*]}" >&2
    return
  fi

  installed=$(dpkg-query --show --showformat '${db:Status-Status} ${Package}\n')
  for package in "${wanted[@]}"; do
    grep -qxF "installed $package" <<<"$installed" || missing+=("$package")
  done
  ((${#missing[@]} > 0)) || return 0

  echo "Installing ${missing[*]}" >&2
  # One broken source fails the update, though the others may well have all that is needed.
  as_root apt-get -qq update || true
  # A new machine often runs its own upgrades, and holds the lock, in its first minutes.
  if ! as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 \
    install --no-install-recommends "${missing[@]}" >&2; then
    echo "Could not install the packages above; install them as root, then run this again." >&2
    return 1
  fi
}

# Does for FUSE what udev and systemd do on a booted Debian, and nothing has in a bare root or a container.
prepare_fuse() {
  [[ -c /dev/fuse ]] || return 0
  if [[ ! -w /dev/fuse && ! -e /run/udev/control ]]; then
    echo "Only root may open /dev/fuse; giving it Debian's usual mode, 666." >&2
    as_root chmod 666 /dev/fuse
  fi
  if ((EUID != 0)) && [[ ! -e /etc/mtab ]]; then
    echo "fusermount3 cannot unmount without /etc/mtab; making Debian's usual link." >&2
    as_root ln -sf /proc/self/mounts /etc/mtab
  fi
}
