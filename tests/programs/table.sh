#!/bin/sh
# table.sh ROWS: fills, indexes, updates and queries an SQLite table in memory.
exec sqlite3 -batch -init /dev/null :memory: "
CREATE TABLE t(id INTEGER PRIMARY KEY, bucket INTEGER, body BLOB);
WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1)
INSERT INTO t SELECT i, i * 7919 % 1000,
    CAST(sha3(i, 512) || sha3(-i, 512) || sha3(i || 'x', 512) AS BLOB) FROM n;
CREATE INDEX by_bucket ON t(bucket);
UPDATE t SET body = CAST(substr(body, 9) || substr(body, 1, 8) AS BLOB) WHERE id % 3 = 0;
SELECT count(*), hex(max(body)) FROM t WHERE bucket < 20;
SELECT hex(sha3_query('SELECT * FROM t'));"
