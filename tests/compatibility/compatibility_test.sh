# shellcheck shell=bash source=tests/compatibility/sets.sh
source "$(dirname "$0")/sets.sh"

# expect_tree EXPECTATION NAME [FOLDER]: the volume joined as NAME holds what the set expects.
expect_tree() {
  local expected seen
  expected=$(<"$set/expected/$1")
  seen=$(hither run "$2" "$PWD/view" -- bash -c "describe view/${3:-}")
  expect "$expected" "$seen"
}

serve() {
  start_server "$@"
  lead_to "$address"
}

expect_volumes() {
  expect_tree default default
  expect_tree first default .snapshots/first
  local volume
  for volume in zstd snappy none; do
    expect_tree first "$volume"
  done
  with_passphrase expect_tree first vault
  hither quota get default:/project --data "$1" | grep -E '^default:/project .* 1(\.0)? ?GiB .* 1000$'
  hither stat default:/published.json | grep trainer
  hither fsck --verify-data --data "$1"
}

check_server_folder() {
  serve server
  expect_volumes server
  hither run default "$PWD/view" --at "$recording_day 09:00" -- cat view/project/notes | grep -x 'first words'
  hither join "$(sed "s|//[^/]*|//$address|" invitation)" --name invited
  hither get default:/published.json .
  hither put published.json default:/ --request-id once --producer trainer --json | grep '"repeated": *true'
}

check_journal() {
  serve server
  expect_tree unsent unsent
  hither fsck --verify-data --data server
}

# By then every certificate has lapsed, and all history has expired.
check_years_later() {
  set_calendar "$recording_day + 10 years"
  serve server
  hither gc --grace 0s --data server
  local volume
  for volume in default zstd snappy none vault unsent; do
    hither join "$(hither invite --volume "$volume" --data server)" --name "$volume"
  done
  expect_tree unsent unsent
  expect_volumes server
}

check_backup() {
  hither restore backup --data restored
  serve restored
  expect_volumes restored
}

check_cluster() {
  start_database
  psql -Xq -v ON_ERROR_STOP=1 "$database" -f cluster.sql
  serve cluster --meta "$database"
  expect_tree first cluster
  hither fsck --verify-data --data cluster
}

# The folder has moved, so its files are not the ones that the server knew.
check_export() {
  tar --extract --xattrs --no-same-owner --preserve-permissions --warning=no-timestamp --file exported.tar
  sed -i "4s|.*|$(pwd -P)/exported/|" exporter/stores
  serve exporter --export exported
  expect_tree first export
  hither run export "$PWD/view" -- mv view/project/notes view/moved
  expect 'first words' "$(<exported/moved)"
}

check_conversation() {
  serve server
  conversation replay default conversation
  expect_tree told default
  hither snapshot list default:/told | grep told
}

# Each set gets a process, and so a scratch folder, of its own.
with_each_set() {
  for set in "$sets"/*; do
    echo "set ${set##*/}"
    bash "$root/tests/compatibility/compatibility_test.sh" with_set "$set" "$1"
  done
}

with_set() {
  set=$1
  tar --extract --no-same-owner --touch --file "$set/files.tar.xz"
  set_calendar "$recording_day 12:00"
  "$2"
}

test_every_version_has_a_set() {
  local versions version
  versions=$(hither --version | sed 1d)
  [[ $versions == protocol* ]]
  while read -r version; do
    grep -qxF "$version" "$sets"/*/versions || die "no set has $version; record one with tests/compatibility/record"
  done <<<"$versions"
}

test_server_folder_opens_with_its_history_and_certificates() { with_each_set check_server_folder; }
test_journal_is_sent() { with_each_set check_journal; }
test_server_folder_and_journal_open_years_later() { with_each_set check_years_later; }
test_backup_is_restored() { with_each_set check_backup; }
test_cluster_opens_on_its_database() { with_each_set check_cluster; }
test_export_opens_on_its_folder() { with_each_set check_export; }
test_conversation_has_the_same_replies_and_effect() { with_each_set check_conversation; }

"$@"
