#!/bin/bash
# Puts this host's servers on S3 and etcd, where the settings say so. pairing.bash builds on this.
# shellcheck disable=SC2154  # places.bash, settings.bash and pairing.bash set the names

# Keeps a file of the config drive with a server's state, as the drive may not be there next time.
keep_for_server() {
  local home=$state/$1 name=$2
  [[ -e $config/$name ]] || return 0
  plain_text "$config/$name" | "${as_server[@]}" \
    bash -ec "umask 077; $(declare -f replace_file); replace_file \"\$0\"" "$home/$name"
}

# name_file SERVER KEY NAME sets the key to that file, if the operator has given one.
name_file() {
  keep_for_server "$1" "$3"
  [[ ! -e $state/$1/$3 ]] || set_lines "$state/$1/$1.conf" "$2" "$3"
}

apply_bucket() {
  local home=$state/storaged key
  [[ -v setting[storage] ]] || return 0
  for key in storage s3-{endpoint,region,access-key-id,secret-access-key,session-token,cache-size}; do
    set_lines "$home/storaged.conf" "$key" ${setting[$key]+"${setting[$key]// /}"}
  done
  name_file storaged s3-ca-file s3-ca.crt
  if [[ -e $home/data/packs || -e $home/data/packs.moved ]]; then
    say "Moving the store to ${setting[storage]}."
    persist "move the store" "${as_server[@]}" safius-storaged --config "$home/storaged.conf" \
      --move-packs
  fi
  persist "reach ${setting[storage]}" "${as_server[@]}" safius-storaged \
    --config "$home/storaged.conf" --check-storage
}

# A further member has the first one's key and settings in place of a pairing.
adopt_group() {
  [[ -v setting[etcd] && -e $config/lhashd.key ]] && ! is_paired lhashd || return 0
  [[ -e $config/lhashd.conf ]] ||
    die 2 "lhashd.conf is missing; copy it from the first member, along with lhashd.key"
  replace_file "$kept/in-group" </dev/null
  keep_for_server lhashd lhashd.key
  keep_for_server lhashd lhashd.conf
}

# Needs the `address` of this host's lhashd.
apply_group() {
  local file=$state/lhashd/lhashd.conf
  [[ -v setting[etcd] ]] || return 0
  set_lines "$file" etcd "${setting[etcd]//$'\n'/,}"
  set_lines "$file" group-address "$address"
  name_file lhashd etcd-ca-file etcd-ca.crt
  name_file lhashd etcd-cert-file etcd-client.crt
  name_file lhashd etcd-key-file etcd-client.key
  [[ ! -e $kept/in-group ]] || return 0
  persist "form the group" "${as_server[@]}" safius-lhashd --config "$file" --form-group
  replace_file "$kept/in-group" </dev/null
}
