"""The labels of classes: their spelling, their matching, and those that stand for codes."""
