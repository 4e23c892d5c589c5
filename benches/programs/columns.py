"""columns.py ROWS: standardises a table of measurements with numpy, and prints some of its statistics."""

import sys

import numpy

table = numpy.random.default_rng(1).normal(size=(int(sys.argv[1]), 20))
scores = (table - table.mean(axis=0)) / table.std(axis=0)
print(numpy.corrcoef(scores, rowvar=False)[0].round(4))
print(numpy.median(scores, axis=0).round(4))
print(scores[scores[:, 0].argsort()][:100].sum().round(4))
