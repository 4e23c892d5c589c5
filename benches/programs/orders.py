"""orders.py COUNT: loads that many records from JSON, sums them by customer, and prints the best."""

import json
import random
import sys
from collections import Counter

count, source = int(sys.argv[1]), random.Random(1)


def line(number: int) -> str:
    items = [{"product": f"p{source.randrange(5000)}", "cents": source.randrange(10_000)} for _ in range(2)]
    return json.dumps({"id": number, "customer": f"c{source.randrange(count // 10)}", "items": items})


orders = [json.loads(line(number)) for number in range(count)]
totals: Counter[str] = Counter()
for order in orders:
    totals[order["customer"]] += sum(item["cents"] for item in order["items"])
print(totals.most_common(10))
