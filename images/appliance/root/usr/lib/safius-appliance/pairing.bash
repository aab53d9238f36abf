#!/bin/bash
# Makes this host's parties and pairs them with their peers. Every step survives being cut short.
# Needs places.bash, and settings that settings.bash has read and checked.
# shellcheck disable=SC2154  # those files set the names

# shellcheck source=engines.bash source-path=SCRIPTDIR
. "$(dirname "${BASH_SOURCE[0]}")/engines.bash"

declare -Ar kPorts=([storaged]=7401 [lhashd]=7402) kMetricsPorts=([storaged]=9401 [lhashd]=9402)
readonly kFirstClientMetricsPort=9403

# runs storaged|lhashd|fileserver
runs() { [[ ${setting[role]} == "$1" || ${setting[role]} == all ]]; }
is_administrator() { [[ ${setting[role]} == all || ${setting[administrator]-} == yes ]]; }

# The words that run a command as the servers' user.
as_server=()
((EUID != 0)) || as_server=(setpriv --reuid safius --regid safius --clear-groups
  --bounding-set -all --inh-caps -all --no-new-privs)

# persist GOAL COMMAND... tries until the command succeeds, and reports each new reason to fail.
persist() {
  local reason said="" pause=1
  until reason=$("${@:2}" 2>&1); do
    if [[ $reason != "$said" ]]; then
      say "Waiting to $1: $reason"
      set_status "waiting to $1: $reason"
      said=$reason pause=1
    fi
    sleep $pause &
    wait $!
    ((pause >= 15 || ++pause))
  done
}

# Prints the files of these names that were handed in, or says which is missing.
delivered() {
  local name file
  for name in "$@"; do
    for file in "$inbox/$name" "$config/$name" "/cards/${name%.card}/$name"; do
      [[ ! -s $file ]] || { echo "$file" && continue 2; }
    done
    echo "$name is missing; hand it in with 'safius-appliance add'" >&2
    return 1
  done
}

# with_delivered "NAME..." COMMAND... gives the command those files as its standard input.
with_delivered() {
  local names found files file reason
  read -ra names <<<"$1"
  found=$(delivered "${names[@]}") || return
  mapfile -t files <<<"$found"
  reason=$(for file in "${files[@]}"; do plain_text "$file" && echo; done |
    "${@:2}" 2>&1 >/dev/null) && return
  echo "${files[*]}: $reason"
  return 1
}

# Shows a party's card, and leaves it where peers on this host look for it.
publish_card() {
  local party=$1 card=$2/card
  if [[ ${setting[role]} != all ]]; then
    say "$(<"$card")"
  elif [[ ! -e $inbox/$party.card ]]; then
    replace_file "$inbox/$party.card" <"$card"
  fi
  [[ ! -w /cards/$party ]] || replace_file "/cards/$party/$party.card" <"$card"
}

# set_lines FILE KEY VALUE... makes those the only lines of the key.
set_lines() {
  local file=$1 key=$2 writer=() text value
  [[ $file == "$profile"/* ]] || writer=("${as_server[@]}")
  text=$("${writer[@]}" grep -av "^ *$key *=" "$file") || return
  for value in "${@:3}"; do text+=$'\n'"$key = $value"; done
  [[ $(sort <<<"$text") != "$(sort "$file")" ]] || return 0
  "${writer[@]}" bash -ec "$(declare -f replace_file); replace_file \"\$0\"" "$file" <<<"$text"
}

# Sets `port`, `address` and `listen` for a server of this host.
find_endpoints() {
  local host=${setting[address]-127.0.0.1} interface=127.0.0.1
  port=${kPorts[$1]}
  if [[ $host =~ ^(.*):([0-9]+)$ ]]; then host=${BASH_REMATCH[1]} port=${BASH_REMATCH[2]}; fi
  [[ ! -v setting[address] ]] || interface=0.0.0.0
  [[ $host != \[* ]] || interface="[::]"
  address=$host:$port listen=${setting[listen]-$interface}:$port
}

socket_of() { echo "unix:/run/safius-$1/socket"; }

# Refuses the state of another role, which would otherwise get new keys beside it.
claim_state() {
  local role=${setting[role]} server
  mkdir -p "$inbox" || die 1 "cannot write to $state; give it to this user, or start as root"
  [[ ! -e $kept/role || $(<"$kept/role") == "$role" ]] ||
    die 2 "${origin[role]}: $state holds the state of the role $(<"$kept/role"), not $role;" \
      "keep that role, or use an empty disk or volume"
  [[ -e $kept/role ]] || replace_file "$kept/role" <<<"$role"
  ((EUID == 0)) || return 0
  chmod 700 "$inbox"
  for server in storaged lhashd; do
    if runs $server; then install -d -o safius -g safius -m 700 "$state/$server"; fi
  done
  if runs fileserver; then install -d -m 700 "$state/profiles"; fi
}

is_paired() { grep -qs '^site *=' "$state/$1/$1.conf"; }
is_enrolled() { [[ -e $profile/profile.conf && ! -e $kept/enrolling ]]; }

# The first steps, which need no peer.
make_first_cards() {
  local port address listen said
  unlock=()
  [[ ! -e $config/passphrase ]] || unlock=(--passphrase-file "$config/passphrase")
  if runs storaged && ! is_paired storaged; then
    find_endpoints storaged
    said=$("${as_server[@]}" safius-admin init storaged "$state/storaged" --listen "$listen" \
      --address "$address" 2>&1) || die 2 "${origin[address]-${origin[role]}}: $said"
    publish_card storaged "$state/storaged"
  fi
  runs fileserver && ! is_enrolled || return 0
  replace_file "$kept/enrolling" </dev/null
  is_administrator || return 0
  said=$(safius-admin init admin "$profile" "${unlock[@]}" 2>&1) || die 1 "$said"
  publish_card admin "$profile"
}

# Brings a paired server's file into line with the settings, which may have changed.
apply_server_settings() {
  local server=$1 file=$state/$1/$1.conf port address listen local_socket=()
  find_endpoints "$server"
  [[ ${setting[role]} != all ]] || local_socket=("$(socket_of "$server")")
  set_lines "$file" listen "$listen" "${local_socket[@]}"
  set_lines "$file" metrics-listen \
    ${setting[metrics]+"${setting[metrics]}:${kMetricsPorts[$server]}"}
  if [[ $server == storaged ]]; then
    set_lines "$file" capacity ${setting[capacity]+"${setting[capacity]// /}"}
    apply_bucket
  else
    point_at storaged "$file"
    apply_group
  fi
  echo "port $port" >>"$scratch/probes"
}

# point_at SERVER FILE tells a client where the server is now, if that is known here.
point_at() {
  local port address listen values
  if [[ -v setting[$1] ]]; then
    values_of "$1"
    set_lines "$2" "$1" "${values[@]}"
  elif [[ ${setting[role]} == all ]]; then
    # Invites carry a profile's endpoints, so the public one is there too.
    find_endpoints "$1"
    set_lines "$2" "$1" "$(socket_of "$1")" "$address"
  fi
}

# Returns when this host's servers can start.
pair_servers() {
  local port address listen
  : >"$scratch/probes"
  claim_state
  make_first_cards
  if runs lhashd; then
    find_endpoints lhashd
    adopt_group
    is_paired lhashd || persist "set up lhashd" with_delivered "storaged.card admin.card" \
      "${as_server[@]}" safius-admin init lhashd "$state/lhashd" --listen "$listen" \
      --address "$address" --card -
    [[ ! -e $state/lhashd/card ]] || publish_card lhashd "$state/lhashd"
    apply_server_settings lhashd
  fi
  if runs storaged; then
    is_paired storaged || persist "set up storaged" with_delivered lhashd.card \
      "${as_server[@]}" safius-admin init storaged "$state/storaged" --card -
    apply_server_settings storaged
  fi
}

point_profile() {
  [[ -e $profile/profile.conf ]] || return 0
  point_at storaged "$profile/profile.conf"
  point_at lhashd "$profile/profile.conf"
  # So that commands typed on this host need no option.
  set_lines "$profile/profile.conf" passphrase-file "${unlock[@]:1}"
}

enrol_once() {
  point_profile
  if is_administrator; then
    with_delivered lhashd.card safius-admin init admin "$profile" "${unlock[@]}" \
      --timeout 5s --card -
  else
    with_delivered invite safius join -p "$profile" "${unlock[@]}" -
  fi
}

# reach NAME [SIZE] succeeds if we are a member of the share or volume, which a size may create.
reach() {
  safius share list "${acting[@]}" "$1" >/dev/null && return
  (($# > 1)) && safius-admin volume create "${acting[@]}" "$1" "$2"
}

# Returns when the profile works. Sets `share` (empty for none) and `volumes`.
enrol_fileserver() {
  local values
  if ! is_enrolled; then
    persist "join the site" enrol_once
    rm -f "$kept/enrolling" "$inbox/invite"
    sync "$kept"
  fi
  point_profile
  acting=(-p "$profile" ${setting[as]+--as "${setting[as]}"})
  share=${setting[share]-main}
  [[ $share != none ]] || share=""
  values_of volume
  volumes=("${values[@]%% *}")
}

await_share() {
  # A host's shared mount belongs to no user until one logs in.
  [[ ! -v setting[as] && -e $profile/host.key ]] || persist "mount $share" reach "$share"
}

# await_volume INDEX
await_volume() {
  local values name size
  values_of volume
  read -r name size <<<"${values[$1]}"
  persist "open the volume $name" reach "$name" ${size:+"${size// /}"}
}

# Unless it is set, the caches of the mount and the volumes share an eighth of the memory.
cache_size() {
  local kibibytes bytes limit mebibytes count=${#volumes[@]}
  [[ ! -v setting[cache-size] ]] || { echo "${setting[cache-size]// /}" && return; }
  [[ -z $share ]] || ((++count))
  read -r _ kibibytes _ </proc/meminfo
  bytes=$((kibibytes << 10))
  for limit in /sys/fs/cgroup/memory.max /sys/fs/cgroup/memory/memory.limit_in_bytes; do
    [[ -r $limit && $(<$limit) =~ ^[0-9]+$ ]] || continue
    bytes=$((BASH_REMATCH[0] < bytes ? BASH_REMATCH[0] : bytes))
  done
  mebibytes=$((bytes / 8 / count >> 20))
  echo "$((mebibytes < 16 ? 16 : mebibytes > 256 ? 256 : mebibytes))M"
}

# metrics_option NUMBER prints the option, if any, of the mount (0) or a volume (1 and up).
metrics_option() {
  echo "${setting[metrics]+metrics-listen=${setting[metrics]}:$((kFirstClientMetricsPort + $1))}"
}

announce_ready() {
  # A host's own key may not ask for the servers' state.
  if runs fileserver && [[ -v setting[as] || ! -e $profile/host.key ]]; then
    echo "servers ${setting[as]+--as ${setting[as]}}" >>"$scratch/probes"
  fi
  set_status ready
  say "SAFIUS is ready, in the role ${setting[role]}."
}
