"""Merge answers along a binary tree over the chunks' numbers, so that it does not matter who merges which."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Generic, NamedTuple

from .protocol import Merged


class Span(NamedTuple, Generic[Merged]):
    """The merged answer of `size` chunks from `start` on: a whole subtree."""

    start: int
    size: int
    answer: Merged

    @property
    def stop(self) -> int:
        return self.start + self.size


def _are_siblings(left: Span[Merged], right: Span[Merged]) -> bool:
    is_left_child = left.start % (2 * left.size) == 0
    return is_left_child and left.size == right.size and left.stop == right.start


def merge_siblings(spans: Iterable[Span[Merged]]) -> list[Span[Merged]]:
    """Merge as far as the subtrees at hand allow."""
    stack: list[Span[Merged]] = []
    for span in sorted(spans, key=lambda span: span.start):
        while stack and _are_siblings(stack[-1], span):
            left = stack.pop()
            span = Span(left.start, 2 * left.size, left.answer.merged(span.answer))
        stack.append(span)
    return stack


def merge_all(spans: Iterable[Span[Merged]]) -> Merged:
    """The answer of all chunks."""
    *rest, last = merge_siblings(spans)
    answer = last.answer
    for span in reversed(rest):
        answer = span.answer.merged(answer)
    return answer
