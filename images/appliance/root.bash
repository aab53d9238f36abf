#!/bin/bash
# The part that the container's build and the VM's have in common. Needs root.
# shellcheck disable=SC2034  # the scripts that source this use `root`
set -euo pipefail
umask 022
export PATH=$PATH:/usr/sbin:/sbin LC_ALL=C

# make_root BASE.tar PACKAGE.deb DIRECTORY unpacks the base as $root in a temporary $work, and
# adds the package, the shared scripts and what is under DIRECTORY/root/.
make_root() {
  local base=$1 package=$2 directory=$3
  work=$(mktemp -d "$base.XXXXXX")
  trap 'rm -rf --one-file-system "$work"' EXIT
  root=$work/root
  mkdir "$root"
  tar --extract --file "$base" --numeric-owner --xattrs --xattrs-include '*' --directory "$root"

  # The number is fixed, since a later image must own the state that this one leaves.
  in_root groupadd --system --gid 7400 safius
  in_root useradd --uid 7400 --gid 7400 --key UID_MIN=100 --home-dir /var/lib/safius \
    --shell /usr/sbin/nologin --comment "SAFIUS servers" safius
  cp "$package" "$root/safius.deb"
  in_root dpkg --force-unsafe-io --log /dev/null --install /safius.deb >/dev/null
  rm "$root/safius.deb" "$root"/var/lib/dpkg/*-old

  # Owners and modes must not depend on the checkout's.
  for directory in "$(dirname "${BASH_SOURCE[0]}")" "$directory"; do
    tar --create --owner 0 --group 0 --mode u=rwX,go=rX --directory "$directory/root" . |
      tar --extract --keep-directory-symlink --directory "$root"
  done
  install -d "$root/srv/safius" "$root/var/lib/safius"
}

in_root() {
  env -i PATH=/usr/sbin:/usr/bin DEBIAN_FRONTEND=noninteractive \
    unshare --root "$root" --pid --fork --mount-proc "$@"
}

# publish FILE OUTPUT gives the file to whoever owns the output's directory.
publish() {
  chown --reference "$(dirname "$2")" "$1"
  mv "$1" "$2"
}
