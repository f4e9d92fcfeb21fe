"""Calls the objective, in this process, in workers or as a program, and reads what it returns."""

from hgqga.evaluation.evaluator import EvaluationOptions, Evaluator

__all__ = ["EvaluationOptions", "Evaluator"]
