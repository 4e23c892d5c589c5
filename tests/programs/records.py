"""records.py COUNT: builds that many small records, groups them, and prints a checksum."""

import sys


def main(count: int) -> None:
    records = [(f"name{i * 7919 % count}", [i, i % 97]) for i in range(count)]
    groups: dict[int, list[str]] = {}
    for name, (_, key) in records:
        groups.setdefault(key, []).append(name)
    print(sum((key + 1) * sum(map(len, names)) for key, names in groups.items()))


main(int(sys.argv[1]))
