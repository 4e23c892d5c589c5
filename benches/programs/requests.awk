# awk -v rows=N -f requests.awk: writes a web server's log. A few users and pages have most of the requests.
function skewed(count) { return int(count * rand() ^ 3) }

BEGIN {
    srand(1)
    split("GET GET GET GET POST PUT", methods)
    split("200 200 200 200 200 200 304 404 500", statuses)
    split("products search cart account images reviews", sections)
    print "user time method path status bytes seconds"
    for (row = 0; row < rows; row++) {
        page = skewed(rows / 20)
        printf "user%d %d %s /%s/%d %s %d %.3f\n", skewed(rows / 10), 1700000000 + row / 50, methods[1 + int(6 * rand())],
            sections[1 + page % 6], page, statuses[1 + int(9 * rand())], 200 + skewed(90000), 2 * rand() ^ 4
    }
}
