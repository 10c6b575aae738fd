"""Run independent tasks on any executor, so that no task's end affects another's."""
