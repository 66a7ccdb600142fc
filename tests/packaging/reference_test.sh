# shellcheck shell=bash source=tests/packaging/installation.sh
source "$(dirname "$0")/installation.sh"

# shellcheck source=/dev/null
source "$prefix/share/bash-completion/completions/hither"

# offers_of_bash LINE
offers_of_bash() {
  read -ra COMP_WORDS <<<"${1//=/ = }"
  [[ $1 != *' ' ]] || COMP_WORDS+=('')
  COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
  # As in an interactive shell, a command that fails is no error.
  trap - ERR
  _hither || true
  printf '%s\n' "${COMPREPLY[@]}" | sort -u | paste -sd ' '
}

offers_of_zsh() {
  TERM=dumb timeout 60 "$root/tests/packaging/zsh_offers" "$prefix/share/zsh/site-functions" "$1"
}

# check_reference [COMMAND...]: against the help of that command, and of all below it.
check_reference() {
  local help flags page flag below
  help=$(hither "$@" --help)
  flags=$(grep -oP '^  -\S+' <<<"$help" | grep -oP -- '--[a-z0-9-]+' | sort | paste -sd ' ')
  expect "$flags" "$(offers_of_bash "hither $* --")"
  page=$(<"pages/hither${1:+-$1}.1")
  for flag in ${flags/--help/} "hither${1:+ $*}"; do
    [[ $page == *"$flag"* ]] || die "the man page of 'hither $*' lacks '$flag'"
  done
  for below in $(sed '1,/^Subcommands:/d; /^$/,$d' <<<"$help" | awk '/^  [a-z]/ { print $1 }' | tr -d ,); do
    expect "$below" "$(offers_of_bash "hither $* $below" | grep -oP "^$below(?= |$)")"
    check_reference "$@" "$below"
  done
  echo "$*" >>checked
}

test_man_pages_and_completion_have_every_command_and_flag() {
  mkdir pages
  local page
  for page in "$prefix"/share/man/man?/*hither*; do
    (cd "$prefix/share/man" && groff -ww -man -Tascii -P-cbou "$page") >"pages/${page##*/}" 2>warnings
    expect '' "$(<warnings)"
  done
  check_reference
  grep -qx 'volume create' checked
  grep -q 'cache_size=SIZE' pages/mount.hither.8
}

check_completion() {
  mkdir -p "$XDG_CONFIG_HOME/hither/profiles" some-folder
  touch "$XDG_CONFIG_HOME"/hither/profiles/{home,work} some-file
  expect snapshot "$($1 'hither snap')"
  expect 'delete diff' "$($1 'hither snapshot d')"
  expect --compression "$($1 'hither volume create a --comp')"
  expect 'lz4 none snappy zstd' "$($1 'hither volume create a --compression ')"
  expect local "$($1 'hither mount work a --fsync=l')"
  expect 'home work' "$($1 'hither mount --cache none ')"
  expect some-folder "$($1 'hither mount --read-only work some-')"
  expect some-folder "$($1 'hither umount some-')"
  expect 'some-file some-folder' "$($1 'hither put some-')"
  expect sha256sum "$($1 'hither run work /work -- sha256s')"
}

test_bash_completes_commands_flags_and_values() {
  check_completion offers_of_bash
}

test_zsh_completes_commands_flags_and_values() {
  check_completion offers_of_zsh
}

"$1"
