from aimd_flows.studies.ladder.results.transitions import being_extended

__all__ = ["being_extended"]
