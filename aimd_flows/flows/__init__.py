"""From a campaign file to finished rungs: planning, FireWorks tasks and workers."""
