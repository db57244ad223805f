"""Regression with the effects of firms, schools or people, which are absorbed or written as dummies."""
