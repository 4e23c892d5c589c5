# pgbench.sh SCALE BUFFERS: PostgreSQL on loopback under pgbench, whose balances must add up.
set -e
PATH=$(echo /usr/lib/postgresql/*/bin):$PATH
export PGHOST=127.0.0.1 PGPORT=$((20000 + $$ % 10000)) PGDATABASE=postgres PGUSER=bench
rm -rf data
initdb --username bench --no-sync data >/dev/null
pg_ctl -D data -l log -o "-h $PGHOST -k '' -B $2" -t 300 -w start >/dev/null
trap 'pg_ctl -D data -m immediate -w stop >/dev/null; rm -rf data' EXIT
pgbench --initialize --scale "$1" --quiet 2>/dev/null
pgbench --client 4 --transactions 2000 --random-seed 1 | grep 'actually processed'
psql -Atc 'select count(*), sum(abalance), (select sum(delta) from pgbench_history) from pgbench_accounts'
