"""Evaluation: calling the objective, here or in workers, and reading what it returns."""

from hgqga.running.evaluation.evaluator import EvaluationOptions, Evaluator, Objective

__all__ = ["EvaluationOptions", "Evaluator", "Objective"]
