"""visits.py LOG: loads a server's log with pandas, and prints its slowest pages and its longest visits."""

import sys

import pandas

log = pandas.read_csv(sys.argv[1], sep=" ")
pages = log.groupby("path").agg(hits=("status", "size"), slowest=("seconds", "max"))
log = log.join(pages, on="path").sort_values(["user", "time"])
log["pause"] = log.groupby("user")["time"].diff()
visits = log[log["pause"] < 1800].groupby("user").agg(pause=("pause", "sum"), hits=("hits", "mean"))
print(pages.nlargest(5, "slowest"), visits.nlargest(5, "pause"), sep="\n")
