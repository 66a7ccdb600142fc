# shellcheck shell=bash
# For scripts that drive the real program: a scratch folder, a server and clients in it, and expectations.
# A script ends at the first command that fails, and takes its servers and mounts with it.
set -eEuo pipefail
shopt -s inherit_errexit

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd -P)
build_dir=$(cd "$root" && realpath -m "${HITHER_BUILD_DIR:-build}")
scratch=$(realpath "$(mktemp -d)")
export PATH=$build_dir/bin:$PATH:/usr/sbin:/sbin LC_ALL=C.UTF-8 HOME=$scratch
umask 022
cd "$scratch"

clean_up() {
  local status=$? point job
  set +e
  trap - ERR
  while read -r point; do
    timeout 30 hither unmount "$point" || fusermount3 -uz "$point"
  done < <(findmnt --list --noheadings --types fuse.hither --output TARGET | grep "^$scratch/")
  for job in $(jobs -pr); do
    kill "$job"
  done
  wait
  ((status == 0 || status == 77)) || find "$scratch" -name "*.log" -not -path "*/journals/*" -exec tail -v -n 20 {} + >&2
  rm -rf --one-file-system "$scratch"
}
trap clean_up EXIT
trap 'echo "${BASH_SOURCE[0]}:$LINENO: failed: $BASH_COMMAND" >&2' ERR

die() {
  echo "$*" >&2
  exit 1
}

# expect EXPECTED ACTUAL
expect() {
  diff -u --label expected --label actual <(echo "$1") <(echo "$2") >&2 || die "at $(caller)"
}

# expect_failure STATUS TEXT COMMAND...: it exits with STATUS, and says TEXT.
expect_failure() {
  local said status=0
  said=$("${@:3}" 2>&1) || status=$?
  [[ $status == "$1" && $said == *"$2"* ]] || die "expected $1 and '$2' of '${*:3}', and got $status and '$said'"
}

skip() {
  echo "$*" >&2
  exit 77
}

require_fuse() {
  [[ -w /dev/fuse ]] && return
  [[ ${CI:-} != true ]] || die "/dev/fuse cannot be opened"
  skip "/dev/fuse cannot be opened"
}

# await JOB COMMAND...: until COMMAND succeeds, for as long as the background job JOB lives.
await() {
  until "${@:2}" &>/dev/null; do
    kill -0 "$1" 2>/dev/null || die "a job ended before this succeeded: ${*:2}"
    sleep 0.05
  done
}

# start_server DATA [FLAG...]: on a free port of loopback. Sets `server` and `address`.
start_server() {
  hither serve --data "$1" --listen 127.0.0.1:0 "${@:2}" 2>"$scratch/serve.log" &
  server=$!
  await "$server" grep 'invitations lead to' "$scratch/serve.log"
  # shellcheck disable=SC2034
  address=$(sed -n 's/.*invitations lead to //p' "$scratch/serve.log")
}

stop_server() {
  kill "$server"
  wait "$server"
  rm "$scratch/serve.log"
}

# become_client FOLDER: later commands are those of the client that has its files there.
become_client() {
  local home
  home=$(realpath -m "$1")
  export XDG_CONFIG_HOME=$home/config XDG_STATE_HOME=$home/state XDG_CACHE_HOME=$home/cache
  export XDG_DATA_HOME=$home/data XDG_RUNTIME_DIR=$scratch
}

become_client client
