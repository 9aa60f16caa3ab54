"""A scikit-learn classifier as the probe."""

from sklearn.ensemble import RandomForestClassifier


def build():
    return RandomForestClassifier(n_estimators=100, class_weight="balanced")
