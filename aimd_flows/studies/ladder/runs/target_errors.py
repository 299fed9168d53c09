from aimd_flows.studies.ladder.runs.concluding import prolonged

__all__ = ["prolonged"]
