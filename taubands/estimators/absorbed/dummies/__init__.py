"""A plain regression whose terms hold a factor with many levels. Its dummies are never written out."""
