#!/bin/bash
# Where an appliance keeps things, and how its scripts report. The other files build on this one.
# shellcheck disable=SC2034  # the scripts that source this use the names
set -euo pipefail
export LC_ALL=C PATH=/usr/sbin:/usr/bin

readonly state=/var/lib/safius
readonly profile=$state/profiles/default
readonly kept=$state/appliance
readonly inbox=$kept/inbox
readonly served=/srv/safius
if [[ -d /run/systemd/system ]]; then
  readonly scratch=/run/safius-appliance config=/run/safius-appliance/config
else
  # Writable by any user, and empty at each start of a container.
  readonly scratch=/dev/shm/safius-appliance config=/config
fi

# Terminals that get every message, as standard error does.
consoles=()
use_consoles() {
  local name
  for name in tty1 ttyS0; do
    if stty --file /dev/$name >/dev/null 2>&1; then consoles+=("$name"); fi
  done
}

say() {
  local console
  echo "$*" >&2
  for console in "${consoles[@]}"; do
    echo "$*" | timeout 5 dd of="/dev/$console" oflag=noctty status=none || true
  done
}

# What `safius-appliance health` reports: `ready`, or why not.
set_status() {
  [[ ! -w $scratch ]] || echo "$*" >"$scratch/status"
}

# die STATUS MESSAGE...
die() {
  say "safius-appliance: ${*:2}"
  [[ ! -v reports_status ]] || set_status "stopped: ${*:2}"
  exit "$1"
}

# Makes this script the one whose progress and end `health` reports.
own_status() {
  mkdir -p "$scratch"
  reports_status=1
  set_status starting
}

# Replaces a file with standard input, durably and in one step.
replace_file() {
  dd of="$1.new" conv=fsync status=none
  mv -- "$1.new" "$1"
  sync -- "${1%/*}"
}
