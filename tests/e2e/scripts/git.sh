#!/bin/bash
set -euo pipefail
export GIT_{AUTHOR,COMMITTER}_{NAME=Test,EMAIL=test@example.org,DATE=2020-01-01T00:00:00Z}
git init -qb main first && cd first
cp -r /usr/include/linux/netfilter . && git add . && git commit -qm first
printf '#!/bin/sh\necho hooked\n' >.git/hooks/post-merge && chmod +x .git/hooks/post-merge
git switch -qc side && git mv netfilter/ipset moved && git commit -qm side
git switch -q main && echo line >>netfilter/x_tables.h && git commit -qam line
git merge -q --no-edit side && git gc -q && git fsck --strict
git clone -q . ../second && cd ../second
git log --format='%H %s' && git status --short --branch
