# shellcheck shell=bash
# Runs in the bare root of `scripts/trial readme`, as a user with sudo.
set -euxo pipefail

# As at a login. The compile cache tells locales apart.
export LANG=C.UTF-8

cd
git -c advice.detachedHead=false clone --quiet /hither.bundle hither
cd hither
# shellcheck disable=SC2016
mapfile -t commands < <(sed -n '/^```sh/,/^```$/{/^```$/q; /^```/!p}' README.md)
((${#commands[@]} == 2))

bash -c "${commands[0]}"
[[ $(findmnt --noheadings --output FSTYPE --mountpoint ~/disk) == fuse.hither ]]
echo kept >~/disk/note
build/bin/hither down
[[ ! -e ~/disk/note ]]
bash -c "${commands[0]}"

bash -c "${commands[1]}"
[[ $(<~/disk/note) == kept ]]
build/bin/hither down
