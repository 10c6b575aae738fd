"""HiGHS, SCIP, Clarabel, DAQP and cdd behind small array interfaces."""
