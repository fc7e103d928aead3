"""Turns the planner's progress into a `Report`."""

import math

from .._report.limit import LimitReport, are_met
from .._report.report import Report
from .._warnings import warn
from .fitted import SECOND_MOVE
from .planner import Planner
from .progress import Stage

_REPLACED = (
    "The model has been given other weights since the run ended, such as a best epoch or an "
    "average, and they lack the leader's move. Call optimizer.finish() to make it on them."
)


def make_report(planner: Planner) -> Report:
    progress, history = planner.progress, planner.progress.records()
    is_final = progress.ending.stage is Stage.FINISHED
    limits = {x.name: x.report(progress.limits[x.name], is_final) for x in planner.limits}
    for record in history if planner.val is None else ():
        del record["val_loss"]
    ending, leader = progress.ending, planner.trusted_leader
    has_moved = ending.stage is Stage.FINISHED and progress.trust >= 0
    measuring, is_held_out = planner.measuring, is_final and not ending.is_fitted
    held_out_loss = progress.held_out_loss if has_moved or leader is None else None
    report = Report(
        step=planner.ending.steps_done(progress),
        val_loss=None if planner.val is None else progress.val_loss,
        multiplier=progress.leader.multiplier,
        target_met=are_met(limits.values()),
        trust=progress.trust if has_moved else None,
        history=history,
        held_out_loss=math.nan if ending.is_fitted and held_out_loss else held_out_loss,
        rise=progress.rise,
        rise_error=progress.rise_error,
        limits=limits,
        _notes=_notes(planner),
        _move=measuring.evidence(progress) if measuring and is_held_out else None,
    )
    return _without_figures(report) if planner.ending.were_replaced(progress) else report


def _notes(planner: Planner) -> tuple[str, ...]:
    step, ending = planner.progress.step, planner.progress.ending
    total = planner.settings.total_steps
    if ending.stage is Stage.FINISHED:
        early = [f"The run was finished at step {step} of {total}."] * (step < (total or 0))
        return (*early, SECOND_MOVE) if ending.is_fitted else (*early,)
    if ending.stage is Stage.MOVING:
        return ("The leader's last move is not complete. Call finish() to make it.",)
    if ending.stage is Stage.TRAINED_ON:
        return (
            f"The run was finished at step {ending.finished_at}, but has gone on to step {step}. "
            "Its final figures are void. Call finish() to end it again.",
        )
    return (
        f"The run is not finished: it is at step {step}{f' of {total}' if total else ''}, and the "
        "leader has not made its last move. If training has stopped, call finish().",
    )


def _without_figures(report: Report) -> Report:
    warn(_REPLACED)
    unknown = LimitReport(met=None, val_loss=math.nan, rise=None, rise_error=None, multiplier=0.0)
    return Report(
        step=report.step,
        val_loss=None if report.val_loss is None else math.nan,
        history=report.history,
        limits=dict.fromkeys(report.limits, unknown),
        _notes=(_REPLACED,),
    )
