#!/bin/bash
# bash and coreutils. Like its neighbours, it works in the current folder and prints nothing that depends on
# which that is.
set -euo pipefail
top=$PWD
mkdir -p one/two/three
printf 'b\na\nc\n' >one/list
echo d >>one/list
sort -o one/list one/list
{ read -r first && cat && echo "after $first"; } <one/list
exec 7<>both
echo through seven >&7
exec 7>&-
(echo out && ls missing) >log 2>&1 || cat log
{ echo again >>/dev/stdout; } >>log
diff <(cat both) both
seq 200000 | tee numbers | split -l 50000 - part
cat part* | cmp - numbers
cp -a one copy && mv copy/two moved && ln -s moved/three link && ln numbers second
(cd link && pwd -P && realpath ../../one/list) | sed "s|$top||"
truncate -s 3M sparse && dd if=numbers of=sparse bs=4k seek=300 conv=notrunc status=none
sed -i s/a/z/ one/list && chmod 640 one/list && touch -d @1000000000 one/list
stat -c '%n %s %a %h %Y' one/list
install -D -m 755 /bin/echo bin/own-echo
printf '#!/bin/sh\nown-echo script "$@"\n' >bin/script && printf 'echo no first line\n' >bin/bare
chmod +x bin/* && PATH=$top/bin:$PATH
script 1 2 && env bare && env -i /bin/cat "$top/both"
mkfifo pipe && { echo piped >pipe & } && cat pipe && wait && rm pipe
flock both flock -n both true || echo locked
rm "$(mktemp -p .)" && rm -r copy
echo ./* && tail -n 1 numbers && wc numbers && sha256sum sparse log
find . -printf '%p %y %m %l\n' | sort
