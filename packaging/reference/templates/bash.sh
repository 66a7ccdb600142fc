# shellcheck shell=bash
# Completion of hither for bash. Its table of commands is written by the build.

# Sets the caller's commands, arguments, flags and values, for a path such as 'hither volume create'.
_hither_syntax() {
  case $1 in
    # @GENERATED@
  esac
}

# Adds to COMPREPLY what starts with the caller's `current`.
_hither_offer() {
  local offer name words=() found
  for offer in "$@"; do
    case $offer in
      FILES | FOLDERS)
        compopt -o filenames 2>/dev/null
        mapfile -t found < <(compgen "$([[ $offer == FILES ]] && echo -f || echo -d)" -- "$current")
        COMPREPLY+=("${found[@]}")
        ;;
      PROGRAM) mapfile -t -O "${#words[@]}" words < <(compgen -c -- "$current") ;;
      NAMES | PLACES)
        [[ $offer == NAMES ]] || compopt -o nospace 2>/dev/null
        for name in "${XDG_CONFIG_HOME:-$HOME/.config}"/hither/profiles/*; do
          [[ -f $name ]] || continue
          [[ $offer == NAMES ]] && words+=("${name##*/}") || words+=("${name##*/}:/")
        done
        ;;
      *) words+=("$offer") ;;
    esac
  done
  for name in "${words[@]}"; do
    [[ $name != "$current"* ]] || COMPREPLY+=("$name")
  done
}

_hither() {
  local path=hither commands flags arguments current=${COMP_WORDS[COMP_CWORD]} word flag='' index given=0
  local -A values
  COMPREPLY=()
  _hither_syntax "$path"
  # Bash makes a word of each = and :, so what follows one belongs to the word before.
  for ((index = 1; index < COMP_CWORD; index++)); do
    word=${COMP_WORDS[index]}
    if [[ $word == -- ]]; then
      if declare -F _command_offset >/dev/null; then
        _command_offset $((index + 1))
      elif ((index + 1 == COMP_CWORD)); then
        _hither_offer PROGRAM
      else
        _hither_offer FILES
      fi
      return
    elif [[ -n $flag ]]; then
      [[ $word == = ]] || flag=''
    elif [[ $word == [:=] ]]; then
      ((++index < COMP_CWORD)) || return 0
    elif [[ $word == -* ]]; then
      [[ -z ${values[$word]+taken} ]] || flag=$word
    elif [[ " $commands " == *" $word "* ]]; then
      path+=" $word"
      _hither_syntax "$path"
    elif [[ $path$word != hitherhelp ]]; then
      given=$((given + 1))
    fi
  done

  local offers
  if [[ -n $flag ]]; then
    current=${current#=} offers=${values[$flag]}
  elif [[ $current == -* ]]; then
    offers=$flags
  elif [[ ${arguments[given]:-} == PROGRAM ]]; then
    offers=--
  else
    offers="${arguments[given]:-}"
    ((given > 0)) || offers+=" $commands"
    [[ -n ${offers// /} ]] || ((given < ${#arguments[@]})) || offers=$flags
  fi
  # shellcheck disable=SC2086 # A list of plain words.
  _hither_offer $offers
}

complete -F _hither hither
