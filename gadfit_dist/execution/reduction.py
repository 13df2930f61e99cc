"""Merge answers along a binary tree over the chunks' numbers, so that it does not matter who merges which."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple


class Span(NamedTuple):
    """The merged answer of `size` chunks from `start` on: a whole subtree."""

    start: int
    size: int
    answer: Any


def merge_siblings(spans: Iterable[Span]) -> list[Span]:
    """Merge as far as the subtrees at hand allow."""
    stack: list[Span] = []
    for span in sorted(spans, key=lambda span: span.start):
        while stack and stack[-1].size == span.size and stack[-1].start ^ span.size == span.start:
            left = stack.pop()
            span = Span(left.start, 2 * left.size, left.answer.merged(span.answer))
        stack.append(span)
    return stack


def merge_all(spans: Iterable[Span]) -> Any:
    """The answer of all chunks."""
    *rest, last = merge_siblings(spans)
    answer = last.answer
    for span in reversed(rest):
        answer = span.answer.merged(answer)
    return answer
