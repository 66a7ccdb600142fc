#!/bin/bash
# Three writers at once, whose transactions each read what they then change.
set -euo pipefail
for mode in delete wal; do
  sqlite3 $mode.db "PRAGMA journal_mode = $mode" 'CREATE TABLE log (number INTEGER UNIQUE, padding BLOB)'
  writers=()
  for _ in 1 2 3; do
    for _ in {1..15}; do
      echo 'BEGIN IMMEDIATE; INSERT INTO log SELECT count(*) + 1, zeroblob(3000) FROM log; COMMIT;'
    done | sqlite3 -bail -cmd '.timeout 100000' $mode.db &
    writers+=($!)
  done
  for writer in "${writers[@]}"; do wait "$writer"; done
  sqlite3 $mode.db VACUUM 'PRAGMA integrity_check' 'SELECT count(*), max(number) FROM log'
done
