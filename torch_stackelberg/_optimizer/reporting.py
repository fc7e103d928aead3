"""Turns the planner's progress into a `Report`."""

import math

from .._report.limit import LimitReport
from .._report.report import Report
from .._warnings import warn
from .planner import Planner


def make_report(planner: Planner) -> Report:
    progress, history = planner.progress, planner.progress.records()
    limits = {limit.name: limit.report(progress.limits[limit.name]) for limit in planner.limits}
    for record in history if planner.val is None else ():
        del record["val_loss"]
    # The held-out loss of a move describes the weights only until the next step.
    is_current = progress.rise is not None or progress.ending.finished_at == progress.step
    report = Report(
        step=progress.step,
        val_loss=None if planner.val is None else progress.val_loss,
        multiplier=progress.leader.multiplier,
        target_met=all(limit.met for limit in limits.values()) if limits else None,
        trust=None if progress.trust < 0 else progress.trust,
        history=history,
        held_out_loss=progress.held_out_loss if is_current else None,
        rise=progress.rise,
        rise_error=progress.rise_error,
        limits=limits,
        _move=planner.trusted_leader.evidence(progress) if planner.trusted_leader else None,
    )
    return _without_figures(report) if planner.final_weights.were_replaced(progress) else report


def _without_figures(report: Report) -> Report:
    warn(
        "The model has been given other weights since the run ended, such as a best epoch or an "
        "average, and they lack the leader's move. Call optimizer.finish() to make it on them."
    )
    unknown = LimitReport(met=None, val_loss=math.nan, rise=None, rise_error=None, multiplier=0.0)
    return Report(
        step=report.step,
        val_loss=None if report.val_loss is None else math.nan,
        history=report.history,
        limits=dict.fromkeys(report.limits, unknown),
    )
