# shellcheck shell=bash source=tests/packaging/installation.sh
source "$(dirname "$0")/installation.sh"

test_installed_program_finds_its_own_preload_library() {
  serve_and_join
  expect "$prefix/lib/hither/libhither-preload.so" \
    "$(hither run work "$scratch/work" -- sh -c 'echo kept >work/note && printenv LD_PRELOAD')"
  expect kept "$(hither get work:/note -)"
}

test_version_is_what_the_program_writes() {
  serve_and_join
  version_of() { hither --version | sed -n "s/^format $1 //p"; }
  expect "hither $(sed -n 's/^project(hither VERSION \([0-9.]*\).*/\1/p' "$root/CMakeLists.txt")" \
    "$(hither --version | sed -n 1p)"
  expect "hither server folder $(version_of server-folder)" "$(<data/format)"
  expect "hither objects $(version_of objects)" "$(<data/volumes/default/objects/format)"
  expect "hither-profile $(version_of profile)" "$(head -n 1 "$XDG_CONFIG_HOME/hither/profiles/work")"
  stop_server
  expect "$(version_of sqlite)" "$(sqlite3 data/volumes/default/metadata.sqlite 'PRAGMA user_version')"
}

test_invitation_survives_pasting() {
  start_server data
  local form left=$'\u201c' right=$'\u201d' invitation
  for form in '  %s ' '"%s"' "'%s'" "$left%s$right" $'\u2018%s\u2019' $'\n%s\r\n' $'\u00a0%s\t'; do
    invitation=$(hither invite --data data)
    hither join "${form/'%s'/$invitation}" --name work
  done
  # As a shell splits them when they are not quoted.
  hither join "$left" "$(hither invite --data data)" "$right" --name work
  expect_failure 1 'cut short' hither join "$left${invitation%?}$right" --name work
}

test_program_outside_the_tree_builds_against_the_moved_sdk() {
  serve_and_join
  mv "$prefix" moved
  cmake -G Ninja -S moved/share/hither/example -B outside -DCMAKE_PREFIX_PATH="$scratch/moved" >/dev/null
  cmake --build outside
  outside/checkpoints work /run | grep -x 'heard of step-1.json'

  local flags
  read -ra flags < <(pkg-config --cflags --libs "$(find moved -name hither.pc)")
  printf '#include <hither/volume.h>\nint main() { return !hither::sdk::Volume::connect("work")->stat("/run"); }' |
    c++ -std=c++23 -x c++ - "${flags[@]}" -o by-pkg-config
  ./by-pkg-config
}

test_systemd_accepts_the_units() {
  # It looks for a bare name only where a real installation has it.
  sed -i "s|^ExecStart=hither|ExecStart=$prefix/bin/hither|" "$prefix"/lib/systemd/*/*.service
  local scope unit
  for scope in system user; do
    for unit in "$prefix/lib/systemd/$scope"/*.service; do
      expect '' "$(MANPATH=$prefix/share/man systemd-analyze "--$scope" --recursive-errors=no verify "$unit" 2>&1 || echo failed)"
    done
  done
}

test_server_takes_the_packaged_settings() {
  local settings=$prefix/share/hither/server.toml
  start_server data --config "$settings"
  stop_server
  # And those that it shows as examples. The flag for where to listen wins.
  sed 's/^# \([a-z-]* = \)/\1/; s/0\.0\.0\.0/127.0.0.1/' "$settings" >all.toml
  start_server data --config all.toml
  expect files.example.com:7400 "$address"
}

"$1"
