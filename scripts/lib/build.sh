# shellcheck shell=bash
# Where and how the scripts build. Sourced by them.
#
#   HITHER_BUILD_DIR  the build folder, absolute or from the top of the checkout (default: build)
#   HITHER_JOBS       how many jobs run at once (default: one a core, as far as memory allows)

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
build_dir=$(cd "$root" && realpath -m "${HITHER_BUILD_DIR:-build}")

# shellcheck source=scripts/lib/packages.sh
source "$root/scripts/lib/packages.sh"

job_count() {
  if [[ -n ${HITHER_JOBS:-} ]]; then
    echo "$HITHER_JOBS"
    return
  fi
  local job_kib=$((1536 * 1024)) memory_kib file limit jobs cores
  memory_kib=$(awk '$1 == "MemAvailable:" { print $2 }' /proc/meminfo)
  # In a container, /proc/meminfo describes the host.
  for file in /sys/fs/cgroup/memory.max /sys/fs/cgroup/memory/memory.limit_in_bytes; do
    limit=$(cat "$file" 2>/dev/null) || continue
    if [[ $limit =~ ^[0-9]+$ ]] && ((limit / 1024 < memory_kib)); then
      memory_kib=$((limit / 1024))
    fi
  done
  cores=$(nproc)
  jobs=$((memory_kib / job_kib))
  echo $((jobs < 1 ? 1 : jobs < cores ? jobs : cores))
}

# configure [CMAKE_OPTION...]
configure() {
  CMAKE_GENERATOR=Ninja cmake -S "$root" -B "$build_dir" --log-level=WARNING "$@" >&2
}

# compile [TARGET]
compile() {
  cmake --build "$build_dir" --parallel "$(job_count)" --target "${1:-all}" >&2
}

# run_tests [CTEST_OPTION...]
run_tests() {
  ctest --test-dir "$build_dir" --parallel "$(job_count)" --output-on-failure --no-tests=error "$@"
}
