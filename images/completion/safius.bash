# shellcheck shell=bash
# Completion for every SAFIUS program. Commands and options come from the program's own help.

_safius() {
  local program=$1 current=$2 previous=$3 overview name word typed="" command="" words=()
  [[ $program == \~/* ]] && program=$HOME/${program#\~/}
  overview=$("$program" --help 2>/dev/null) || return
  local -a names
  mapfile -t names < <(
    sed -En '/^Commands:/,/^$/s/^  ([a-z][a-z0-9-]*( [a-z][a-z0-9-]*)*) .*/\1/p' <<<"$overview")

  for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    [[ -z $typed && $word == help ]] && continue
    typed+="$word "
  done
  for name in "${names[@]}"; do
    if [[ $typed == "$name "* ]]; then
      command=$name
    elif [[ "$name " == "$typed"* ]]; then
      word=${name#"$typed"}
      words+=("${word%% *}")
    fi
  done

  if [[ -n $command || ${#names[@]} == 0 ]]; then
    if [[ $previous == --log-level ]]; then
      words=(debug info warning error)
    elif [[ $current == -* ]]; then
      # shellcheck disable=SC2086 # a command may have two words
      mapfile -t words < <("$program" $command --help 2>/dev/null |
        sed -En 's/^  (-. \[ )?(--[a-z0-9-]+).*/\2/p')
    fi
  elif [[ -z $typed ]]; then
    words+=(help --help --version)
  fi
  mapfile -t COMPREPLY < <(compgen -W "${words[*]}" -- "$current" | sort -u)
}

complete -o default -F _safius safius safius-admin safius-lhashd safius-storaged
