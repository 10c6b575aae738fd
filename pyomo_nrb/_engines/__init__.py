"""HiGHS, SCIP, Clarabel and cdd behind small array interfaces."""
