#!/bin/sh
# index.sh FILE: loads the lines of a file into SQLite's memory, indexes them, and counts the distinct ones.
exec sqlite3 -batch -init /dev/null :memory: 'CREATE TABLE lines(line TEXT)' \
    '.mode ascii' '.separator "\037" "\n"' ".import $1 lines" \
    'CREATE INDEX by_line ON lines(line)' 'SELECT count(DISTINCT line) FROM lines'
