"""The language of conditions and computed values. docs/protection.md describes it."""
