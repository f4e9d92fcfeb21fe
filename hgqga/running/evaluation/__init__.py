"""Evaluation: calling the objective, here, in workers or as a program, and reading its value."""

from hgqga.running.evaluation.evaluator import EvaluationOptions, Evaluator

__all__ = ["EvaluationOptions", "Evaluator"]
