"""Limits on a kept loss, against replay, distillation and Cooper."""
