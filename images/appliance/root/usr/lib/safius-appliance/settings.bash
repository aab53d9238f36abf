#!/bin/bash
# Reads and checks safius.conf. Any fault ends the script with status 2, through `die`.

# A key that is given several times has a line for each value. `origin` is where it last came from.
declare -A setting=() origin=()
declare -A key_scope=() key_form=() key_advice=()

readonly kMaxSettingsBytes=65536
readonly kRepeatable=" volume lhashd etcd nfs ssh-key dns ntp "
readonly kSecret=" s3-secret-access-key s3-session-token "
readonly kName='[A-Za-z0-9][A-Za-z0-9._-]{0,63}'
readonly kSize='[0-9]+(\.[0-9]+)? ?([KkMmGgTtPp]([Ii]?[Bb])?|[Bb])?'
readonly kOctet='(25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])'
readonly kIp4="($kOctet\\.){3}$kOctet"
readonly kIp6='[0-9A-Fa-f]{0,4}(:[0-9A-Fa-f]{0,4}){2,7}'
readonly kNetwork="$kIp4/(3[0-2]|[12]?[0-9])|$kIp6/[0-9]{1,3}"
readonly kDomain='[A-Za-z0-9]([A-Za-z0-9._-]{0,251}[A-Za-z0-9])?'
readonly kHost="($kDomain|\\[$kIp6\\])"
readonly kPort='([1-9][0-9]{0,3}|[1-5][0-9]{4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|'\
'655[0-2][0-9]|6553[0-5])'

# define KEY SCOPE FORM ADVICE
# The scope lists the roles that take the key, and `vm` if only the VM does.
define() { key_scope[$1]=" $2 " key_form[$1]=$3 key_advice[$1]=$4; }

define_keys() {
  local any="storaged lhashd fileserver all" clients="fileserver all" key
  define role "$any" 'storaged|lhashd|fileserver|all' "storaged, lhashd, fileserver or all"
  define address "storaged lhashd all" "$kHost(:$kPort)?" "HOST or HOST:PORT"
  define listen "storaged lhashd all" "$kIp4|\\[$kIp6\\]" "an IPv4 address, or IPv6 in brackets"
  define storaged "lhashd fileserver" "$kHost:$kPort" "HOST:PORT"
  define lhashd "fileserver" "$kHost:$kPort" "HOST:PORT"
  define capacity "storaged all" "$kSize" "a size such as 500G"
  define storage "storaged all" 's3://[A-Za-z0-9._-]+(/[A-Za-z0-9._-]+)*/?' "s3://BUCKET/PREFIX"
  define s3-endpoint "storaged all" "https?://$kHost(:$kPort)?/?" "https://HOST or https://HOST:PORT"
  define s3-region "storaged all" "$kName" "a region such as eu-west-1"
  for key in s3-access-key-id $kSecret; do
    define "$key" "storaged all" '[A-Za-z0-9+/=._:~-]+' "the credential, with no spaces"
  done
  define s3-cache-size "storaged all" "$kSize" "a size such as 10G"
  define etcd "lhashd" "https://$kHost(:$kPort)?/?" "https://HOST:PORT"
  define metrics "$any" "$kIp4|\\[$kIp6\\]" "the IP address to listen on, without a port"
  define administrator "fileserver" 'yes|no' "yes or no"
  define as "fileserver" "$kName" "a user's name"
  define share "$clients" "$kName" "a share's name, or none"
  define volume "$clients" "$kName( +$kSize)?" "NAME or NAME SIZE, such as 'disk 100G'"
  define cache-size "$clients" "$kSize" "a size such as 256M"
  define nfs "vm $clients" "([A-Za-z0-9*?._-]+|$kIp6|$kNetwork)( +[a-z][a-z0-9_=:,]*)?" \
    "a client and any options, such as '192.0.2.0/24 ro'"
  define hostname "vm $any" '[A-Za-z0-9]([A-Za-z0-9.-]{0,62}[A-Za-z0-9])?' "a host name"
  define ip "vm $any" "dhcp|$kNetwork" \
    "dhcp, or an address and its prefix, such as 192.0.2.10/24"
  define gateway "vm $any" "$kIp4|$kIp6" "an IP address"
  define dns "vm $any" "$kIp4|$kIp6" "an IP address"
  define ntp "vm $any" "$kDomain|$kIp6" "a host name or an IP address"
  define data-disk "vm $any" '/dev/[A-Za-z0-9/_.:-]+' "a device such as /dev/vdb"
  define ssh-key "vm $any" '(ssh|ecdsa|sk)-[a-z0-9@.-]+ +AAAA[A-Za-z0-9+/=]+( .*)?' \
    "one line of a public key file such as id_ed25519.pub"
  # shellcheck disable=SC2016  # the dollars are the hash's
  define root-password-hash "vm $any" '\$(y|6|5|2b)\$[A-Za-z0-9./$=]{20,}' \
    "what 'openssl passwd -6' prints, and not the password"
}
define_keys

is_valid() { [[ $2 =~ ^(${key_form[$1]})$ ]]; }

# Sets REPLY to its argument without the spaces at its ends.
trim() {
  REPLY=${1#"${1%%[! ]*}"}
  REPLY=${REPLY%"${REPLY##*[! ]}"}
}

# Prints a file as UTF-8 with plain spaces and line feeds, whatever saved it.
plain_text() {
  local encoding
  case $(od -An -N2 -tx1 -- "$1") in
    " ff fe" | " fe ff") encoding=UTF-16 ;;
    " "??" 00") encoding=UTF-16LE ;;
    " 00 "??) encoding=UTF-16BE ;;
  esac
  if [[ -v encoding ]]; then iconv -f "$encoding" -t UTF-8 -- "$1"; else cat -- "$1"; fi |
    sed -E 's/\r+$//; s/\r/\n/g; s/\xef\xbb\xbf|\xe2\x80\x8b|\x1a//g; s/\x00/\x01/g
            s/\t|\xc2\xa0|\xe2\x80\xaf|\xe3\x80\x80/ /g'
}

# take_setting WHERE KEY VALUE
take_setting() {
  local where=$1 key=$2 value=$3 shown="'${3//[^[:print:]]/?}'"
  [[ -v key_form[$key] ]] || die 2 "$where: there is no setting '$key'; the settings are" \
    "$(printf '%s\n' "${!key_form[@]}" | sort | xargs)"
  [[ $key != root-password-hash && $key != ssh-key && $kSecret != *" $key "* && $value != *://*@* ]] ||
    shown="this value"
  is_valid "$key" "$value" || die 2 "$where: $key cannot be $shown; give ${key_advice[$key]}"
  [[ $key != address || ! $value =~ ^(0\.0\.0\.0|\[::\])(:|$) ]] ||
    die 2 "$where: other hosts cannot connect to $shown; give this host's name or address"
  if [[ -v setting[$key] ]]; then
    [[ $kRepeatable == *" $key "* ]] || die 2 "$where: $key is already set, in ${origin[$key]}"
    [[ $key != volume || $'\n'${setting[$key]//$'\n'/$' \n'}" " != *$'\n'"${value%% *} "* ]] ||
      die 2 "$where: the volume '${value%% *}' is already listed"
    value=${setting[$key]}$'\n'$value
  fi
  setting[$key]=$value
  origin[$key]=$where
}

# read_settings FILE NAME, where NAME is what errors call the file.
read_settings() {
  local text line number=0 key quoted='^"([^"]*)" *(#.*)?$'
  [[ -f $1 && -r $1 ]] || die 2 "$2 is missing, or is not a file that can be read"
  (($(stat -L -c %s -- "$1") <= kMaxSettingsBytes)) || die 2 "$2 is too large for a settings file"
  text=$(plain_text "$1") || die 2 "$2 is neither UTF-8 nor UTF-16; save it as UTF-8"
  while IFS= read -r line; do
    ((++number))
    [[ ! $line =~ ^\ *(#|$) ]] || continue
    [[ $line =~ ^\ *([A-Za-z0-9_-]+)\ *=(.*)$ ]] || die 2 "$2, line $number: expected 'key = value'"
    key=${BASH_REMATCH[1],,}
    trim "${BASH_REMATCH[2]}"
    if [[ $REPLY =~ $quoted ]]; then trim "${BASH_REMATCH[1]}"; else trim "${REPLY%%#*}"; fi
    take_setting "$2, line $number" "$key" "$REPLY"
  done <<<"$text"
}

# SAFIUS_CACHE_SIZE overrides cache-size, and so on. Commas separate the values of a repeated key.
read_environment() {
  local key variable values value
  for key in "${!key_form[@]}"; do
    variable=SAFIUS_${key^^}
    variable=${variable//-/_}
    [[ -n ${!variable-} ]] || continue
    unset "setting[$key]"
    IFS=, read -ra values <<<"${!variable//[$'\r\n\t']/ }"
    for value in "${values[@]}"; do
      trim "$value"
      take_setting "$variable" "$key" "$REPLY"
    done
  done
}

# check_settings vm|container NAME checks the settings against each other.
check_settings() {
  local key role=${setting[role]-}
  [[ -n $role ]] || die 2 "$2: role is missing; add 'role = ' and ${key_advice[role]}"
  for key in "${!setting[@]}"; do
    [[ $1 == vm || ${key_scope[$key]} != *" vm "* ]] ||
      die 2 "${origin[$key]}: $key is a setting of the VM, and not of the container"
    [[ ${key_scope[$key]} == *" $role "* ]] ||
      die 2 "${origin[$key]}: the role $role takes no $key; remove it"
    [[ $key != s3-* || -v setting[storage] ]] || die 2 "${origin[$key]}: $key needs storage too"
  done
  [[ -v setting[address] || $role == fileserver || $role == all ]] ||
    die 2 "$2: address is missing; add 'address = HOST', where the other hosts reach this one"
  [[ $role != all || ! ${setting[address]-} =~ :[0-9]+$ ]] ||
    die 2 "${origin[address]}: the role all uses the ports 7401 and 7402; give the host alone"
  [[ ! -v setting[listen] || -v setting[address] ]] ||
    die 2 "${origin[listen]}: listen needs an address too"
  [[ ! -v setting[nfs] || ${setting[share]-} != none ]] ||
    die 2 "${origin[nfs]}: with 'share = none' there is no mount to export"
  [[ ! -v setting[as] || ${setting[administrator]-} != yes ]] ||
    die 2 "${origin[as]}: the administrator cannot act as another user"
  [[ ! -v setting[gateway] || ${setting[ip]-dhcp} != dhcp ]] ||
    die 2 "${origin[gateway]}: a gateway needs a fixed ip too"
}

# Sets the array `values` to those of a repeated key.
values_of() {
  values=()
  [[ ! -v setting[$1] ]] || mapfile -t values <<<"${setting[$1]}"
}
