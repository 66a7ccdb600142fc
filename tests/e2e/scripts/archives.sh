#!/bin/bash
# tar and rsync.
set -euo pipefail
tar -C /usr/include -cf - linux/netfilter | tar -xf -
ln -s netfilter linux/link && ln linux/netfilter/x_tables.h linux/hard && chmod 500 linux/netfilter/ipset
tar -czf all.tgz linux && mkdir again && tar -C again -xpzf all.tgz
diff -r linux again/linux
rsync -aH linux/ mirror
echo more >>linux/hard && rm linux/link
rsync -aH --delete --no-whole-file --omit-dir-times --out-format=%n linux/ mirror
diff -r linux mirror
find mirror -type f -printf '%p %m %s %n\n' | sort
chmod -R u+w .
