# shellcheck shell=bash source=tests/packaging/installation.sh
# The helpers are called as mount(8) and umount(8) call them. scripts/trial has those do it.
source "$(dirname "$0")/installation.sh"

test_mount_options_become_flags() {
  expect "mount.hither: $prefix/sbin/../bin/hither mount work /a b --read-only --allow-other --cache-size=1GiB --at=2h ago" \
    "$(mount.hither work '/a b' -f -v -o 'ro,_netdev,nofail,allow_other,x-systemd.mount-timeout=1min,cache_size=1GiB,at=2h ago')"
  expect_failure 1 "'cache_sise' is not an option" mount.hither work /a -o cache_sise=1GiB
  mount.fuse.hither work /a -s -f -o cache_sise=1GiB -t fuse.hither
  expect_failure 1 "'remount' is not offered" mount.hither work /a -o remount,ro
  expect_failure 1 'give a name and a mount point' mount.hither work
  expect_failure 1 --cache-size mount.hither work /a -o cache_size=much
  expect_failure 32 'nothing has been joined' mount.hither work /a
}

test_helpers_mount_once_and_unmount_with_everything_sent() {
  require_fuse
  serve_and_join
  mkdir work
  mount.hither work "$scratch/work" -o rw,defaults
  mount.hither work "$scratch/work" -o rw,defaults
  expect fuse.hither "$(findmnt --noheadings --output FSTYPE --mountpoint work)"
  expect_failure 32 'nothing has been joined' mount.hither other "$scratch/work"
  {
    echo kept >&3
    expect_failure 32 busy umount.fuse.hither "$scratch/work"
  } 3>work/note
  umount.fuse.hither "$scratch/work"
  expect '' "$(ls -A work)"
  expect kept "$(hither get work:/note -)"

  mount.hither work "$scratch/work" -o ro
  expect_failure 1 'Read-only file system' touch work/more
}

test_noexec_keeps_the_other_flags() {
  require_fuse
  serve_and_join
  mkdir work
  mount.hither work "$scratch/work" -o ro,noexec
  local noexec=
  ((EUID != 0)) || noexec=noexec,
  expect "ro,nosuid,nodev,${noexec}noatime" "$(findmnt --noheadings --output VFS-OPTIONS --mountpoint work)"
}

"$1"
