"""folds.py ROWS: scikit-learn cross-validates on two workers, to which joblib gives the table in /dev/shm."""

import sys

import numpy as np
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import cross_val_score

generator = np.random.default_rng(1)
table = generator.standard_normal((int(sys.argv[1]), 100))
labels = table @ generator.standard_normal(100) + generator.standard_normal(len(table)) > 0
print(np.round(cross_val_score(RidgeClassifier(), table, labels, cv=4, n_jobs=2, error_score="raise"), 6))
