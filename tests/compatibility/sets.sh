# shellcheck shell=bash
# What recording a set and checking one have in common.
# shellcheck source=tests/support/machines.sh
source "$(dirname "${BASH_SOURCE[0]}")/../support/machines.sh"

# shellcheck disable=SC2034
sets=$root/tests/compatibility/sets
export TZ=UTC

# Every set is recorded on this day, and checked on a day of the test's choosing. So the real date never counts.
# shellcheck disable=SC2034
recording_day=2020-02-02

# set_calendar TIME: for every later command.
set_calendar() {
  ln -sfn -- "$(($(date -d "$1" +%s) - $(WRONG_CLOCK='' date +%s)))" "$scratch/calendar"
  export WRONG_CLOCK=$scratch/calendar LD_PRELOAD=$build_dir/tests/e2e/libwrong_clock.so
}

# All that is compared of a tree. The sets hold its output, so it cannot change.
describe() {
  cd "$1" || return
  find . -mindepth 1 \( -type f -printf '%p: file %m, %n links, %s bytes, modified %Ts\n' \
    -o -type l -printf '%p: link to %l\n' -o -printf '%p: %y %m\n' \) | sort
  find . -type f -print0 | sort -z | xargs -0 sha256sum
  find . -type f -print0 | sort -z | xargs -0 getfattr --dump
}
export -f describe

with_passphrase() {
  HITHER_PASSPHRASE='only for these tests' "$@"
}

# Has every profile of the client lead to an address.
lead_to() {
  sed -i "s/^address .*/address $1/" "$XDG_CONFIG_HOME"/hither/profiles/*
}

# An empty database, which has only a socket in the scratch folder. Sets `database` to its URL.
start_database() {
  local programs owner=(env -u LD_PRELOAD)
  programs=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
  mkdir postgres
  if ((EUID == 0)); then
    chmod a+x "$scratch"
    chown postgres postgres
    owner+=(setpriv --reuid postgres --regid postgres --clear-groups)
  fi
  "${owner[@]}" "$programs/initdb" -D postgres -U hither --auth trust --no-sync --no-locale -E UTF8 >postgres.log
  "${owner[@]}" "$programs/postgres" -D postgres -h '' -k "$scratch/postgres" &>postgres.log &
  database="postgresql://hither@/postgres?host=$scratch/postgres"
  await $! psql -X "$database" -c ''
}
