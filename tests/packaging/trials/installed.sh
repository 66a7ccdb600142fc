# shellcheck shell=bash
# Runs in the bare root of `scripts/trial packages`, one function at a time.
set -eEuo pipefail
trap 'echo "line $LINENO failed: $BASH_COMMAND" >&2; tail /tmp/*.log >&2' ERR

holds() {
  echo "   $*"
}

fails() {
  ! "$@" 2>/dev/null
}

as() {
  setpriv --reuid "$1" --regid "$1" --init-groups --reset-env "${@:2}"
}

# No systemd runs here. This starts the unit's command as its user, with its folder.
start_unit() {
  local unit=/lib/systemd/system/$1.service
  setting() { sed -n "s/^$1=//p" "$unit"; }
  install -d -o "$(setting User)" -m "$(setting StateDirectoryMode)" "/var/lib/$(setting StateDirectory)"
  setpriv --reuid "$(setting User)" --regid "$(setting User)" --init-groups --no-new-privs \
    env OPTIONS="${2:-}" sh -c "exec $(setting ExecStart)" 2>>"/tmp/$1.log" &
  as "$(setting User)" env MAINPID=$! timeout 60 sh -c "$(setting ExecStartPost | sed 's/\$\$/$/g')"
}

join_as() {
  as "$1" hither join "$(hither invite --data /var/lib/hither)" --name work
}

serve_and_mount() {
  fails command -v cc c++ gcc g++ clang cmake git
  hither --version | xargs
  start_unit hither-server
  local server=$!
  holds "the server's unit starts, as the user $(stat -c %U /var/lib/hither/format)"

  join_as root
  mkdir /mnt/{work,newcomer}
  hither mount work /mnt/work
  cp -a /usr/share/doc /mnt/work/
  chmod 1777 /mnt/work
  hither unmount /mnt/work
  mount -t hither work /mnt/work -o ro,noexec,cache_size=1GiB
  diff -r --no-dereference /usr/share/doc /mnt/work/doc
  fails touch /mnt/work/more
  findmnt --noheadings --output OPTIONS /mnt/work | grep -q ro,nosuid,nodev,noexec
  umount /mnt/work
  holds "hither mount writes a tree, and mount -t hither reads it back"

  join_as newcomer
  chown newcomer: /mnt/newcomer
  echo 'work /mnt/work hither _netdev,nofail,allow_other 0 0
work /mnt/newcomer hither _netdev,setuid=newcomer 0 0' >/etc/fstab
  mount -a
  mount -a
  [[ $(findmnt --noheadings --types fuse.hither | wc -l) == 2 ]]
  as newcomer sh -c 'echo shared >/mnt/newcomer/note'
  [[ $(</mnt/work/note) == shared ]]
  echo last >/mnt/work/last
  umount /mnt/work /mnt/newcomer
  [[ $(hither get work:/last -) == last ]]
  holds "fstab mounts once, for root and for a user, and umount sends what is unsent"

  [[ $(as newcomer hither run work /tmp/work -- cat /tmp/work/note) == shared ]]
  holds "hither run finds the preload library"

  start_unit hither-proxy "--join $(hither invite --proxy office --data /var/lib/hither)"
  local proxy=$!
  timeout 60 sh -c 'until ls /var/lib/hither-proxy/config/profiles/* >/dev/null 2>&1; do sleep 0.1; done'
  MAINPID=$server sh -c "$(sed -n 's/\$\$/$/; s/^ExecReload=//p' /lib/systemd/system/hither-server.service)"
  hither fsck --verify-data --data /var/lib/hither >/dev/null
  kill $proxy $server
  wait $proxy
  wait $server
  holds "the proxy's unit joins, the server outlives a reload, and both stop cleanly"
}

build_against_sdk() {
  start_unit hither-server
  as newcomer sh -ec 'cd; cp -r /usr/share/hither/example .; cmake -S example -B built; cmake --build built' >/tmp/build.log
  as newcomer /home/newcomer/built/checkpoints work /run | grep -x 'heard of step-1.json'
  kill $!
  wait $!
}

purge_and_install_again() {
  inventory() { find /var/lib/hither* {/root,/home/newcomer}/.{config,local}/ -type f -exec sha256sum {} + | sort; }
  local before
  before=$(inventory)
  dpkg --purge hither libhither-dev >/tmp/dpkg.log
  [[ ! -e /usr/bin/hither && $(inventory) == "$before" ]]
  holds "a purge leaves all $(wc -l <<<"$before") files of the server, the proxy and the clients"

  dpkg --install /trials/hither.deb >/tmp/dpkg.log
  start_unit hither-server
  mount /mnt/work
  [[ $(</mnt/work/note) == shared ]]
  umount /mnt/work
  holds "a new installation serves them"
}

"$1"
