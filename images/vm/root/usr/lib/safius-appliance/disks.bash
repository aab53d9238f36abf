#!/bin/bash
# Finds the config drive and the data disk. Needs places.bash and settings.bash.
# shellcheck disable=SC2154  # those files set the names

readonly kConfigLabel=SAFIUS-CONF kDataLabel=safius-data

# Prints the one device with this label, in any case, or nothing.
labelled() {
  local found
  found=$(lsblk --noheadings --raw --output PATH,LABEL | awk -v label="${1,,}" \
    'tolower($2) == label { print $1 }' | sort -u | xargs)
  [[ $found != *" "* ]] || die 2 "several disks have the label $1: $found; detach all but one"
  echo "$found"
}

# Prints the writable disks that are neither the system's nor the config drive.
spare_disks() {
  local disk
  for disk in $(lsblk --noheadings --raw --nodeps --output PATH,TYPE,RO,SIZE |
    awk '$2 == "disk" && $3 == 0 && $4 != "0B" && $1 !~ /^.dev.(fd|nbd)/ { print $1 }'); do
    grep -qixE "safius-system|$kConfigLabel" \
      <<<"$(lsblk --noheadings --raw --output LABEL "$disk")" || echo "$disk"
  done
}

# Copies the config drive's files to $config, under lower-case names.
copy_config_drive() {
  local drive=$scratch/drive file name
  mkdir -p "$drive"
  mount -o ro,nodev,nosuid,noexec "$1" "$drive" ||
    die 2 "cannot mount the config drive $1; make it as ISO 9660 or FAT"
  for file in "$drive"/*; do
    name=${file##*/}
    case ${name,,} in
      safius.conf | storaged.card | lhashd.card | admin.card | invite | passphrase | s3-ca.crt | \
        etcd-ca.crt | etcd-client.crt | etcd-client.key | lhashd.key | lhashd.conf)
        head -c 1M "$file" >"$config/${name,,}" ;;
      *) say "The config drive's file '${name//[^[:print:]]/?}' is not used." ;;
    esac
  done
  umount "$drive"
}

# Makes a data disk of a device on which every byte is zero, and refuses any other.
format_blank_disk() {
  local disk=$1 bytes kind
  local advice="It was not changed. Attach an empty disk, or ext4 with the label $kDataLabel"
  [[ -b $disk ]] || die 2 "${origin[data-disk]}: there is no disk $disk"
  bytes=$(blockdev --getsize64 "$disk")
  ((bytes >= 256 << 20)) || die 2 "$disk is too small for a data disk, which needs 256 MiB"
  kind=$(blkid --probe --output value --match-tag TYPE --match-tag PTTYPE "$disk" | xargs) || true
  [[ -z $kind ]] || die 2 "$disk holds data ($kind). $advice"
  say "Reading all $((bytes >> 20)) MiB of $disk, to be sure that it is empty."
  # Encrypted disks, SAFIUS's own packs and much else have no signature.
  dd if="$disk" bs=4M iflag=direct status=none | cmp --silent --bytes "$bytes" - /dev/zero ||
    die 2 "$disk holds data, or cannot be read. $advice"
  mkfs.ext4 -q -m 1 -L $kDataLabel "$disk" || die 1 "cannot format $disk"
  udevadm trigger --settle "$disk"
}

make_data_disk() {
  local spare
  mapfile -t spare < <(spare_disks)
  if [[ -v setting[data-disk] ]]; then
    format_blank_disk "${setting[data-disk]}"
  elif ((${#spare[@]} == 1)); then
    format_blank_disk "${spare[0]}"
  elif ((${#spare[@]} == 0)); then
    die 2 "there is no data disk; attach a new, empty disk, or the one that this host had"
  else
    die 2 "any of ${spare[*]} could be the data disk; add 'data-disk = DEVICE' to safius.conf"
  fi
}

mount_data_disk() {
  systemctl start var-lib-safius.mount ||
    die 1 "cannot mount the data disk; attach it to another machine, and run e2fsck on it"
}
